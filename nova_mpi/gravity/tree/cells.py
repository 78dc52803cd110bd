"""The grid of cells, one reach wide, each of which has an octree. They are numbered row by row."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.domain.hilbert import hilbert_keys

AROUND = 27  # a cell and its neighbours


@inline
def cell_of(position: np.ndarray, i: int, level: int) -> int:
    shift = POSITION_BITS - level
    x, y, z = position[i, 0], position[i, 1], position[i, 2]
    return ((x >> shift) << level | y >> shift) << level | z >> shift


@inline
def beside(cell: int, dx: int, dy: int, dz: int, level: int) -> int:
    wrap = (1 << level) - 1
    x, y, z = (cell >> 2 * level) + dx & wrap, (cell >> level) + dy & wrap, cell + dz & wrap
    return (x << level | y) << level | z


@kernel
def count_by_cell(position: np.ndarray, level: int) -> np.ndarray:
    counts = np.zeros(1 << 3 * level, np.int32)
    for i in range(len(position)):
        counts[cell_of(position, i, level)] += 1
    return counts


def along_curve(level: int) -> np.ndarray:
    """The cells in the order of the Hilbert curve."""
    corners = np.indices((1 << level,) * 3).reshape(3, -1).T << POSITION_BITS - level
    return np.argsort(hilbert_keys(np.ascontiguousarray(corners, np.uint32))).astype(np.int32)
