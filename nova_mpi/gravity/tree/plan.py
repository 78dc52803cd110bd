"""Sharing out the work of one force calculation.

The particles that are due lie in a few halos at one moment and everywhere at the next, so no one
set of cuts could balance every step. Instead each calculation cuts the Hilbert curve by its own
work, within a cell if need be. The cuts affect no result.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.domain.hilbert import rank_of_key
from nova_mpi.gravity.tree.cells import beside

_BORROWING_COST = 1.2  # of sending a particle and putting it in a tree, in the units of `COST`
_MANY_CELLS = 1000  # for a rank: the cells around so many add much the same to every rank's work
_PRECISION = 1.02  # to which the busiest rank's work is made least


class Grid(NamedTuple):
    """The same on all ranks."""

    level: int
    curve: np.ndarray  # the cells in Hilbert order
    counts: np.ndarray  # of particles in each cell, at the start of the base step


class Plan(NamedTuple):
    """The cells' costs lie end to end. Rank r works on what lies between its cut and the next."""

    cuts: np.ndarray
    start: np.ndarray  # by cell
    cost: np.ndarray
    workers: np.ndarray  # the range of the ranks that work on each cell


def make_plan(cost: np.ndarray, grid: Grid, ranks: int) -> Plan:
    """`cost` is that of the forces in each cell."""
    cells, cuts = grid.curve[cost[grid.curve] > 0], np.zeros(ranks, np.int64)
    if ranks > 1:
        low = (cost.sum() + _BORROWING_COST * grid.counts[cells].sum()) / ranks
        high = 1.3 * low + 1
        while not _cut(cost, grid, cells, high, cuts):
            low, high = high, 1.5 * high
        while high > _PRECISION * low + 1:
            middle = (low + high) / 2
            low, high = (low, middle) if _cut(cost, grid, cells, middle, cuts) else (middle, high)
        _cut(cost, grid, cells, high, cuts)
    start, workers = np.zeros(len(cost), np.int64), np.zeros((len(cost), 2), np.int32)
    plan = Plan(cuts, start, cost, workers)
    _lay_out(plan, cells)
    return plan


@inline
def _borrow(grid: Grid, cell: int, around: int, rank: int, borrower: np.ndarray) -> float:
    """What it costs a rank to get those of the cells around one that it does not have yet."""
    count = 0
    for dx in range(-around, around + 1):
        for dy in range(-around, around + 1):
            for dz in range(-around, around + 1):
                other = beside(cell, dx, dy, dz, grid.level)
                count += grid.counts[other] * (borrower[other] != rank + 1)
                borrower[other] = rank + 1
    return _BORROWING_COST * count


@kernel
def _cut(cost: np.ndarray, grid: Grid, cells: np.ndarray, limit: float, cuts: np.ndarray) -> bool:
    """Fills each rank in turn up to the limit. Returns whether the ranks suffice."""
    borrower, around = np.zeros(len(cost), np.int32), int(len(cells) < _MANY_CELLS * len(cuts))
    rank, room, done = 0, limit, 0
    for cell in cells:
        left = cost[cell]
        while left:
            borrowing = _borrow(grid, cell, around, rank, borrower)
            room -= borrowing
            # A small part of a cell is not worth its lenders' time.
            taken = left if left <= room else int(room) * (room > borrowing / 2)
            left, room, done = left - taken, room - taken, done + taken
            if left:
                rank, room = rank + 1, limit
                if rank == len(cuts):
                    return False
                cuts[rank] = done
    for idle in range(rank + 1, len(cuts)):
        cuts[idle] = done
    return True


@kernel
def _lay_out(plan: Plan, cells: np.ndarray) -> None:
    done = 0
    for cell in cells:
        plan.start[cell], plan.workers[cell, 0] = done, rank_of_key(plan.cuts, done)
        done += plan.cost[cell]
        plan.workers[cell, 1] = rank_of_key(plan.cuts, done - 1) + 1
