"""Families: the sibling octs, up to eight, into which the cells of one oct have split.

A set of a family's 4³ cells is one 64-bit mask, with a byte for each of its octs.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.native import address_of, items, pointer


class Families(NamedTuple):
    """Of one level. Family 0 is the void's."""

    parent: np.ndarray  # uint32: the row on the level above
    faces: np.ndarray  # (n, 6) uint32: the families below and beyond along each axis
    live: np.ndarray  # the cells of live octs
    inner: np.ndarray  # those whose 26 neighbours are live too
    seat: np.ndarray  # uint32, by row: the oct's byte in an array of masks


def _planes() -> np.ndarray:
    """[axis, i]: the cells in a family's i-th plane across that axis."""
    bits = np.arange(64, dtype=np.uint64)
    places = [2 * (bits >> 5 - axis & 1) + (bits >> 2 - axis & 1) for axis in range(3)]
    return np.array([[np.sum(1 << bits[place == i]) for i in range(4)] for place in places])


_PLANES = _planes()


@routine
def no_cells(families: int) -> np.ndarray:
    return np.zeros(families, np.uint64)


@inline
def oct_in(cells: np.ndarray, seat: int) -> int:
    """One oct's part of a set."""
    return pointer(address_of(cells), np.uint8)[seat]


@inline
def set_oct(cells: np.ndarray, seat: int, value: int) -> None:
    pointer(address_of(cells), np.uint8)[seat] = value


@routine
def grow(faces: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A set of cells, with one more in all 26 directions.

    The ghosts of `cells` must be filled. The result holds up to one cell beyond the octs that this
    rank touches.
    """
    grown, between = no_cells(len(cells)), no_cells(len(cells))
    _grow_along(0, faces, cells, grown)
    _grow_along(1, faces, grown, between)
    _grow_along(2, faces, between, grown)
    return grown


@inline
def _grow_along(axis: int, faces: np.ndarray, cells: np.ndarray, grown: np.ndarray) -> None:
    first, second = _PLANES[axis, 0], _PLANES[axis, 1]
    third, last = _PLANES[axis, 2], _PLANES[axis, 3]
    # How far a bit moves to the next plane within an oct, to the next oct, and to the far face.
    near, over, far = np.uint64(4 >> axis), np.uint64(28 >> axis), np.uint64(36 >> axis)
    for family in range(1, len(cells)):
        own, links = cells[family], items(faces)
        below, beyond = cells[links[6 * family + 2 * axis]], cells[links[6 * family + 2 * axis + 1]]
        upward = (own & (first | third)) << near | (own & second) << over | (below & last) >> far
        downward = (own & (second | last)) >> near | (own & third) >> over | (beyond & first) << far
        grown[family] = own | upward | downward
