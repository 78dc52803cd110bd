"""Peano–Hilbert keys: a curve through the box that visits each octree cell in one stretch."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import POSITION_BITS

KEY_LEVELS = 21
KEY_END = 1 << (3 * KEY_LEVELS)
_COARSE_LEVEL = 5


def _state_machine() -> np.ndarray:
    """Entry [state, octant] is 8 × (the curve's state inside that octant) + (its place, 0 to 7).

    In its plain state the curve follows the Gray code through the octants. Any other state is
    that path reflected to start at the corner `entry`, with the axes rotated by `turn`.
    """

    def rotate(bits: int, by: int) -> int:
        return (bits << by % 3 | bits >> (3 - by % 3)) & 7

    gray = [i ^ (i >> 1) for i in range(8)]
    entry_of_place = (0, 0, 0, 3, 3, 6, 6, 5)
    turn_of_place = (1, 2, 2, 0, 0, 2, 2, 1)
    table = np.empty((24, 8), np.int64)
    for turn, entry, place in np.ndindex(3, 8, 8):
        octant = rotate(gray[place], turn) ^ entry
        inner_entry = entry ^ rotate(entry_of_place[place], turn)
        inner_turn = (turn + turn_of_place[place]) % 3
        table[8 * turn + entry, octant] = 8 * (8 * inner_turn + inner_entry) + place
    return table


def _three_levels(table: np.ndarray) -> np.ndarray:
    """Entry [state, 64x + 8y + z] is 512 × (the state in that cell of 8³) + (its place)."""
    state, x, y, z = np.indices((len(table), 8, 8, 8))
    place = np.zeros_like(state)
    for bit in (2, 1, 0):
        entry = table[state, (x >> bit & 1) << 2 | (y >> bit & 1) << 1 | (z >> bit & 1)]
        state, place = entry >> 3, place << 3 | entry & 7
    return (state << 9 | place).reshape(-1, 512).astype(np.int16)


_STATES = _state_machine()
_LEAPS = _three_levels(_STATES)


@inline
def first_key(x: int, y: int, z: int, level: int) -> int:
    """The first key inside cell (x, y, z) of a mesh with 2^level cells a side."""
    key = state = 0
    for bit in range(level - 1, -1, -1):
        entry = _STATES[state, (x >> bit & 1) << 2 | (y >> bit & 1) << 1 | (z >> bit & 1)]
        key = key << 3 | entry & 7
        state = entry >> 3
    return key << 3 * (KEY_LEVELS - level)


@inline
def position_key(position: np.ndarray, i: int) -> int:
    x, y, z = np.int64(position[i, 0]), np.int64(position[i, 1]), np.int64(position[i, 2])
    key = state = 0
    for bit in range(POSITION_BITS - 3, POSITION_BITS - 3 - KEY_LEVELS, -3):
        entry = _LEAPS[state, (x >> bit & 7) << 6 | (y >> bit & 7) << 3 | (z >> bit & 7)]
        key = key << 9 | entry & 511
        state = entry >> 9
    return key


@inline
def rank_of_key(cuts: np.ndarray, key: int) -> int:
    """Rank r holds the keys from cuts[r] up to the next cut. Equal cuts leave a rank empty."""
    low, high = 0, len(cuts)
    while high - low > 1:
        middle = (low + high) >> 1
        if cuts[middle] <= key:
            low = middle
        else:
            high = middle
    return low


@inline
def ranks_of_cell(cuts: np.ndarray, x: int, y: int, z: int, level: int) -> tuple[int, int]:
    """The first and last rank whose keys lie in a cell."""
    key = first_key(x, y, z, level)
    return rank_of_key(cuts, key), rank_of_key(cuts, key + ((1 << 3 * (KEY_LEVELS - level)) - 1))


@kernel
def hilbert_keys(position: np.ndarray) -> np.ndarray:
    """The int64 key of each fixed-point position."""
    keys = np.empty(len(position), np.int64)
    for i in range(len(position)):
        keys[i] = position_key(position, i)
    return keys


@kernel
def ranks_of_positions(cuts: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Fastest for positions in spatial order, since most share a coarse cell with the last."""
    ranks = np.empty(len(position), np.int32)
    shift, last_cell, first, last = POSITION_BITS - _COARSE_LEVEL, np.int64(-1), 0, 0
    for i in range(len(position)):
        x, y, z = position[i, 0] >> shift, position[i, 1] >> shift, position[i, 2] >> shift
        cell = (x << _COARSE_LEVEL | y) << _COARSE_LEVEL | z
        if cell != last_cell:
            last_cell = cell
            first, last = ranks_of_cell(cuts, x, y, z, _COARSE_LEVEL)
        ranks[i] = first if first == last else rank_of_key(cuts, position_key(position, i))
    return ranks
