"""The geometry of octs, for use inside kernels.

An oct is the eight children of one cell. A field on a level is an array with one row for each
oct; a set of cells is one byte for each oct, with bit 4x + 2y + z for the cell at (x, y, z).
Row 0 is the void: it stands for every oct that does not exist or that this rank does not hold.
"""

from typing import Any, NamedTuple

import numpy as np

from nova_mpi.compiled.access import load
from nova_mpi.compiled.jit import inline
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.native import items, prefetch
from nova_mpi.compiled.simd import flip, where

ALL = 0xFF
CELLS = np.arange(8, dtype=np.uint32)
_BITS = 21  # of each coordinate in an oct's code
# Over 2⁶⁴ it is 0.7549, and 2²¹ times that ends in .5698: the steps of a low-discrepancy sequence.
_SPREAD = 0xC13FAC8F086D2E3C
_LOOK_AHEAD = 24
_NEXT_TRY = 0x9E3779B1

Point = tuple[Any, Any, Any]


class Neighbours(NamedTuple):
    """Sibling octs share one table of the 4³ octs around and among them, with entry 16x + 4y + z
    for the oct at (x, y, z). Table 0 holds only the void."""

    tables: np.ndarray  # uint32 rows, 64 for each family, and 8 spare for reads of whole vectors
    place: np.ndarray  # uint32: each oct's own entry in `tables`
    live: np.ndarray  # uint64: for each family, a bit for each entry that is a live oct


FIRST_SIBLING = 21  # the entry at (1, 1, 1)
ALL_AROUND = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ np.array([16, 4, 1])


@inline
def stride(axis: int) -> int:
    """The step to the next oct along an axis."""
    return 16 >> 2 * axis


@inline
def neighbour(neighbours: Neighbours, row: int, step: int) -> int:
    # Unsigned, so that indexing needs no test for a negative value.
    return neighbours.tables[np.uint64(np.int64(neighbours.place[row]) + step)]


@inline
def coming(rows: np.ndarray, i: int) -> int:
    """The row to `prefetch` while a loop is at `rows[i]`."""
    return rows[np.uint64(min(i + _LOOK_AHEAD, len(rows) - 1))]


@inline
def prefetch_neighbours(neighbours: Neighbours, row: int) -> None:
    place = np.int64(neighbours.place[row])
    for step in (-stride(0), 0, stride(0)):
        prefetch(neighbours.tables, place + step)


@inline
def beside(neighbours: Neighbours, row: int, axis: int) -> tuple[int, int]:
    """The octs below and beyond along an axis."""
    return neighbour(neighbours, row, -stride(axis)), neighbour(neighbours, row, stride(axis))


@inline
def child_place(family: int, cell: int) -> int:
    """The entry of the oct that a cell splits into, given the family of its oct's children."""
    entry = FIRST_SIBLING + ((cell & 4) << 2 | (cell & 2) << 1 | cell & 1)
    return np.uint64(64 * np.int64(family) + entry)  # type: ignore[return-value]


@inline
def upper(axis: int) -> int:
    """The four cells on the upper side of an oct."""
    return 0xF0 if axis == 0 else 0xCC if axis == 1 else 0xAA


@inline
def encode(x: int, y: int, z: int) -> int:
    return x << 2 * _BITS | y << _BITS | z


@inline
def decode(code: int) -> tuple[int, int, int]:
    mask = (1 << _BITS) - 1
    return code >> 2 * _BITS, code >> _BITS & mask, code & mask


@inline
def child_code(code: int, cell: int) -> int:
    """The coordinates of a cell, which are also those of the oct that it splits into."""
    return code << 1 | encode(cell >> 2, cell >> 1 & 1, cell & 1)


@inline
def slot_of(table: np.ndarray, codes: np.ndarray, code: int) -> int:
    """Where `code` is in an open hash table of rows, or the empty slot where it would be."""
    # Lines along z are spread evenly, and each has adjacent slots, for the cache's sake.
    line = np.uint64(code >> _BITS) * np.uint64(_SPREAD) >> np.uint64(32)
    last = np.uint64(len(table) - 1)
    slot = (line * np.uint64(len(table)) >> np.uint64(32)) + np.uint64(code) & last
    while table[slot] != 0 and codes[table[slot]] != code:
        slot = slot + np.uint64(_NEXT_TRY) & last
    return slot  # type: ignore[return-value]


@inline
def within_oct(position: np.ndarray, i: int, level: int) -> Point:
    """A particle's place in its oct, which is 2³² long."""
    return (
        np.int64(position[i, 0]) << (level - 1) & 0xFFFFFFFF,
        np.int64(position[i, 1]) << (level - 1) & 0xFFFFFFFF,
        np.int64(position[i, 2]) << (level - 1) & 0xFFFFFFFF,
    )


@inline
def cell_of(point: Point) -> int:
    """Which cell of its oct holds a point."""
    x, y, z = point
    return np.uint32((x >> 31) << 2 | (y >> 31) << 1 | z >> 31)  # type: ignore[return-value]


@inline
def across(field: np.ndarray, below: int, beyond: int, axis: int) -> Vector:
    """For each cell, the value in its neighbour along `axis` that lies outside the oct."""
    return flip(where(upper(axis), load(field, below), load(field, beyond)), axis)


@inline
def surroundings(field: np.ndarray, index: Any, neighbours: Neighbours, row: int) -> Any:
    """A field in the 4³ cells in and around an oct, as eight values: `[x][y][z]`, where 0 is within
    the oct along that axis and 1 is outside it. There each cell keeps the lane that it has in its
    own oct, so the upper lanes hold what lies below.

    Unless `index` is None, it leads from octs to rows of the field.
    """
    place = np.int64(neighbours.place[row])
    below, inner, beyond = (
        _slab(field, index, neighbours.tables, place - 16),
        _slab(field, index, neighbours.tables, place),
        _slab(field, index, neighbours.tables, place + 16),
    )
    return inner, (_outside(below[0], beyond[0], 0), _outside(below[1], beyond[1], 0))


@inline
def _slab(field: np.ndarray, index: Any, tables: np.ndarray, place: int) -> Any:
    below, beyond = _line(field, index, tables, place - 4), _line(field, index, tables, place + 4)
    return _line(field, index, tables, place), _outside(below, beyond, 1)


@inline
def _line(field: np.ndarray, index: Any, tables: np.ndarray, place: int) -> tuple[Any, Any]:
    below, own, beyond = items(tables)[place - 1], items(tables)[place], items(tables)[place + 1]
    if index is not None:
        below, own, beyond = index[below], index[own], index[beyond]
    return load(field, own), where(upper(2), load(field, below), load(field, beyond))


@inline
def _outside(below: tuple[Any, Any], beyond: tuple[Any, Any], axis: int) -> tuple[Any, Any]:
    return where(upper(axis), below[0], beyond[0]), where(upper(axis), below[1], beyond[1])


def oct_coordinates(codes: np.ndarray) -> np.ndarray:
    """For Python: `decode`, as (n, 3)."""
    return codes[:, None] >> _BITS * np.array([2, 1, 0]) & (1 << _BITS) - 1


def cell_centres(codes: np.ndarray, index: np.ndarray, level: int) -> np.ndarray:
    """For Python: the centres, in boxes, of the cells 8 × oct + cell."""
    within = index[:, None] >> np.array([2, 1, 0]) & 1
    return (2 * oct_coordinates(codes[index >> 3]) + within + 0.5) / 2**level
