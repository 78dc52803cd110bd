"""The cells that particles' clouds cover, for a batch of particles at a time.

A cloud is a cube of a cell's size. Wherever it lies, it covers one cell of each number 0 to 7, in
one oct or in up to eight. Each pass over a batch is a short loop, so the processor can work on many
particles at once. A *group* is eight of them, one for each lane.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load, peek, read, store
from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.lanes import Integers, Vector
from nova_mpi.compiled.native import items, prefetch
from nova_mpi.compiled.simd import deinterleave, magnitude, permute, shuffler, to_floats
from nova_mpi.mesh.octs import FIRST_SIBLING, Neighbours

BATCH = 64  # so that one integer is a mask of it
GROUPS = BATCH // 8
_CACHED = 1 << 14  # octs

_STEPS = np.array([16, 4, 1])  # in a family's table
_BOTH_WAYS = np.array([[0, -1], [0, 0], [0, 0], [1, 0]])  # by quarter of an oct, and side of cell
_SIDES, _QUARTERS, _EIGHTHS = (np.indices((n, n, n)).reshape(3, -1).T for n in (2, 4, 8))


def _octs_covered(quarters: np.ndarray) -> np.ndarray:
    """[cloud, cell's number, axis]: the way from a particle's oct to that in which the cell is."""
    return _BOTH_WAYS[quarters[:, None], _SIDES]


# By quarter: the step to the lowest corner of 2³ octs that hold the cloud, and which of the eight
# holds each cell. `_two_cubed` lists them in the order y, x, z.
_CORNER = (_octs_covered(_QUARTERS)[:, 7] @ _STEPS).astype(np.int8)
_HOLDER = ((_octs_covered(_QUARTERS) - _octs_covered(_QUARTERS)[:, 7:]) @ [2, 4, 1]).astype("u4")
_two_cubed = shuffler([0, 1, 8, 9, 4, 5, 12, 13])

# By eighth, in the table of the oct's children: the entry that holds the particle, and a bit for
# each entry that its cloud on that level covers.
CHILD_ENTRY = (FIRST_SIBLING + (_EIGHTHS >> 2) @ _STEPS).astype(np.uint8)
CHILD_CLOUD = np.bitwise_or.reduce(
    np.uint64(1) << (CHILD_ENTRY[:, None] + _octs_covered(_EIGHTHS & 3) @ _STEPS).astype("u8"), 1
)


class Clouds(NamedTuple):
    """Of one batch. Past the last particle, a group is filled up with some in the void."""

    home: np.ndarray  # the row of the particle's oct
    quarter: np.ndarray  # which of the 4³ cubes of that oct holds the particle
    eighth: np.ndarray  # and which of the 8³
    shares: np.ndarray  # (3, BATCH): along each axis, the part in a cell on an oct's upper side
    octs: np.ndarray  # (BATCH, 8): where in a field the oct starts that holds each cell


@routine
def new_clouds() -> Clouds:
    return Clouds(
        np.empty(BATCH, np.uint32),
        np.empty(BATCH, np.uint32),
        np.empty(BATCH, np.uint32),
        np.empty((3, BATCH), np.float32),
        np.empty((BATCH, 8), np.uint32),
    )


@inline
def locate(clouds: Clouds, position: np.ndarray, home: np.ndarray, first: int, level: int) -> int:
    """Sets all but the `octs`, for the batch that starts at row `first`. Returns its groups."""
    groups = min(len(home) - first + 7 >> 3, GROUPS)
    for group in range(groups):
        start = 3 * (first + 8 * group)
        x, y, z = deinterleave(
            read(position, start), read(position, start + 8), read(position, start + 16)
        )
        x, y, z = x << level - 1, y << level - 1, z << level - 1  # now an oct is 2³² long
        store(clouds.home, group, read(home, first + 8 * group))
        store(clouds.quarter, group, (x >> 30) << 4 | (y >> 30) << 2 | z >> 30)
        store(clouds.eighth, group, (x >> 29) << 6 | (y >> 29) << 3 | z >> 29)
        store(clouds.shares, group, _upper_share(x))
        store(clouds.shares, GROUPS + group, _upper_share(y))
        store(clouds.shares, 2 * GROUPS + group, _upper_share(z))
    return groups


@inline
def fetch_next(
    home: np.ndarray, first: int, neighbours: Neighbours, field: np.ndarray, width: int
) -> None:
    """On a level that the cache cannot hold, calls for the octs of the batch after this."""
    octs = len(neighbours.place)
    if octs > _CACHED:
        stride = 2 if len(home) < 4 * octs else 8  # neighbours in a crowd share their octs
        for i in range(first + BATCH, min(first + 2 * BATCH, len(home)), stride):
            row = np.int64(items(home)[i])
            prefetch(neighbours.tables, items(neighbours.place)[row])
            prefetch(field, width * row)
            prefetch(field, width * row + width - 1)


@inline
def octs_under(clouds: Clouds, i: int, neighbours: Neighbours) -> Integers:
    """For the batch's particle i, the row that holds the cell of each number."""
    tables, quarter = neighbours.tables, items(clouds.quarter)[i]
    corner = np.int64(neighbours.place[items(clouds.home)[i]]) + _CORNER[quarter]
    octs = _two_cubed(peek(tables, corner), peek(tables, corner + 16))
    return permute(octs, load(_HOLDER, quarter))


@inline
def shares_of(clouds: Clouds, group: int) -> tuple[Vector, Vector, Vector]:
    shares = clouds.shares
    return load(shares, group), load(shares, GROUPS + group), load(shares, 2 * GROUPS + group)


@inline
def octs_of(clouds: Clouds, i: int) -> tuple[int, ...]:
    """All are read before any is used: some processors let no load overtake a store whose address
    is not yet known."""
    c, k = items(clouds.octs), 8 * i
    return c[k], c[k + 1], c[k + 2], c[k + 3], c[k + 4], c[k + 5], c[k + 6], c[k + 7]


@inline
def _upper_share(coordinate: Integers) -> Vector:
    """It is 0 at the centre of the lower cell, and 1 at that of the upper."""
    return magnitude(to_floats(coordinate - (1 << 30))) * 2.0**-31
