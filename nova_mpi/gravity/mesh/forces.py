"""The force −∇φ: on a level's cells, and at a particle."""

import numpy as np

from nova_mpi.compiled.access import load, peek_four, store, store_interleaved
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.native import items, prefer_huge_pages, prefetch, tables
from nova_mpi.compiled.simd import above, add_product, flip, splat, total, where
from nova_mpi.gravity.mesh.clouds import BATCH, GROUPS, Clouds, octs_of, shares_of
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import Neighbours, beside, coming, prefetch_neighbours, upper
from nova_mpi.parallel.halo import COPY, exchange
from nova_mpi.parallel.messages import SEND

FORCE_WIDTH = 24  # numbers in a row of the force
MOST_OCTS = 2**32 // FORCE_WIDTH  # on one level of one rank, since `Clouds.octs` has 32 bits
_SUMMED = 32  # octs whose energies are added in single precision


@kernel
def force_field(
    level: Level, potential: np.ndarray, split: np.ndarray, with_shell: bool
) -> tuple[np.ndarray, float]:
    """The force as (octs, 8, 3), and −½ ∫ |∇φ|² dV over the unsplit cells here. One message fills
    the ghosts of the force and of `split`.

    The shell's force is for particles that have left the level since they were assigned to it.
    Unless it is asked for, those rows are left unset.
    """
    neighbours, cells, squares = level.neighbours, 2.0**level.number, 0.0
    force = np.empty((len(split) + 1, 8, 3), np.float32)  # `force_at` peeks past the end
    prefer_huge_pages(force)
    rows = level.own if with_shell else level.own_live
    store_interleaved(force, 0, splat(0.0), splat(0.0), splat(0.0))
    store(potential, 0, splat(np.nan))  # for `_descent`
    for first in range(0, len(rows), _SUMMED):
        some = splat(0.0)
        for i in range(first, min(first + _SUMMED, len(rows))):
            row, later = items(rows)[i], coming(rows, i)
            prefetch_neighbours(neighbours, later)
            prefetch(potential, 8 * later + 512)
            prefetch(force, FORCE_WIDTH * later)
            prefetch(force, FORCE_WIDTH * later + 16)
            x = _descent(potential, neighbours, row, 0) * (cells / 12)
            y = _descent(potential, neighbours, row, 1) * (cells / 12)
            z = _descent(potential, neighbours, row, 2) * (cells / 12)
            store_interleaved(force, row, x, y, z)
            if row < level.shell:
                some = some + where(split[row], 0.0, x * x + y * y + z * z)
        squares += total(some)
    store(potential, 0, splat(0.0))
    exchange(level.halo if with_shell else level.live_halo, tables((force, split)), SEND, COPY)
    return force, -0.5 * squares / cells**3


@inline
def weigh_cells(clouds: Clouds, group: int, weights: np.ndarray) -> None:
    """Sets `weights[number, i]`: the share of cloud i in the cell of that number."""
    x, y, z = shares_of(clouds, group)
    for cell in range(8):
        line = (x if cell & 4 else 1.0 - x) * (y if cell & 2 else 1.0 - y)
        store(weights, GROUPS * cell + group, line * (z if cell & 1 else 1.0 - z))


@inline
def force_at(clouds: Clouds, i: int, weights: np.ndarray, force: np.ndarray) -> Vector:
    """Cloud-in-cell interpolation to a batch's particle. Lanes past the third mean nothing."""
    octs, weight = octs_of(clouds, i), items(weights)
    lower = peek_four(force, octs[0]) * weight[i]
    upper = peek_four(force, np.int64(octs[4]) + 12) * weight[4 * BATCH + i]
    for cell in range(1, 4):  # two sums, since each term must wait for the last
        there = peek_four(force, np.int64(octs[cell]) + 3 * cell)
        beyond = peek_four(force, np.int64(octs[cell + 4]) + 3 * (cell + 4))
        lower = add_product(lower, there, weight[BATCH * cell + i])
        upper = add_product(upper, beyond, weight[BATCH * (cell + 4) + i])
    return lower + upper


@inline
def _descent(potential: np.ndarray, neighbours: Neighbours, row: int, axis: int) -> Vector:
    """−12 h φ′ along an axis, to fourth order: (φ₊₂ − φ₋₂) − 8 (φ₊₁ − φ₋₁)."""
    own = load(potential, row)
    below, beyond = beside(neighbours, row, axis)
    rise_in, rise_out = own - load(potential, below), load(potential, beyond) - own
    # Past the shell, where the void holds NaN, the oct's own slope continues.
    slope = (own - flip(own, axis)) * where(upper(axis), 2.0, -2.0)
    rise_in = where(above(rise_in, -np.inf), rise_in, slope)
    rise_out = where(above(rise_out, -np.inf), rise_out, slope)
    return rise_in + rise_out - flip(where(upper(axis), rise_in, rise_out), axis) * 8.0
