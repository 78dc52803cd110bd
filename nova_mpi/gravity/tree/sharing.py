"""Sharing out the work of one force calculation, whichever ranks hold the particles.

The particles that are due lie in a few halos at one moment and everywhere at the next, so no one
set of cuts could balance every step. Instead each calculation cuts the Hilbert curve by its own
work. A rank borrows all the particles in and around the cells of its stretch, and gives the forces
back. It sees whole cells only, so its trees are those that any other rank would build.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.core.particles import Particles
from nova_mpi.gravity.tree.cells import AROUND, beside, cell_of
from nova_mpi.gravity.tree.columns import COST, DUE, FORCE, MASS
from nova_mpi.parallel.comm import Comm

_BORROWING_COST = 3  # of a particle, in the units of `COST`
_LEAST_SHARE = 8  # for each particle of the fullest cell: to split it further costs more in copies


class Grid(NamedTuple):
    """The same on all ranks."""

    level: int
    curve: np.ndarray  # the cells in Hilbert order
    counts: np.ndarray  # of particles in each cell, at the start of the base step


class Plan(NamedTuple):
    """The cells' work lies end to end. Rank r does what lies from r × `share` on."""

    start: np.ndarray
    work: np.ndarray
    share: int


class Loan:
    """The particles that a rank needs for its part of the forces on those of level `top` and
    finer. Every method is collective."""

    def __init__(self, comm: Comm, grid: Grid, particles: Particles, top: int) -> None:
        self._comm = comm
        own, cost = _tally(particles, top, grid.level)
        self.plan = _make_plan(comm.sum(cost), grid, comm.size)
        self._rows, self._sent = _choose_rows(
            particles.position, own, self.plan, grid.level, comm.size
        )
        self._received = comm.swap_counts(self._sent)
        self.records = self._send(_pack(particles, self._rows, top))  # see columns.py

    def borrow(self, values: np.ndarray) -> np.ndarray:
        """From one value for each of a rank's own particles, one for each of its `records`."""
        return self._send(values[self._rows])

    def promise(self, records: np.ndarray) -> np.ndarray:
        """Names the records that this rank will answer for. Returns the rows of its own particles
        that are due, in the order in which `give_back` will bring their answers."""
        self._order, places, self._given = _by_lender(records, self._received)
        self._taken = self._comm.swap_counts(self._given)
        places = self._comm.exchange(places, self._given, self._taken)
        firsts = np.cumsum(self._sent) - self._sent
        return self._rows[places + np.repeat(firsts, self._taken)]

    def give_back(self, answers: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return answers
        return self._comm.exchange(answers.take(self._order, 0), self._given, self._taken)

    def _send(self, rows: np.ndarray) -> np.ndarray:
        return self._comm.exchange(rows, self._sent, self._received)


@kernel
def _tally(particles: Particles, top: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """By cell, the number of particles and the cost of those that are due."""
    position, step_level, carried = particles.position, particles.level, particles.carried
    counts, cost = np.zeros(1 << 3 * level, np.int32), np.zeros(1 << 3 * level, np.int32)
    for i in range(len(position)):
        cell = cell_of(position, i, level)
        counts[cell] += 1
        if step_level[i] >= top:
            cost[cell] += 1 + np.int32(carried[i, COST])
    return counts, cost


@kernel
def _make_plan(cost: np.ndarray, grid: Grid, ranks: int) -> Plan:
    start, work = np.zeros(len(cost), np.int64), np.zeros(len(cost), np.int64)
    total = fullest = 0
    for k in range(len(cost)):
        cell = grid.curve[k]
        if cost[cell]:
            start[cell], work[cell] = total, cost[cell] + _BORROWING_COST * grid.counts[cell]
            total, fullest = total + work[cell], max(fullest, grid.counts[cell])
    return Plan(start, work, max(total // ranks + 1, _LEAST_SHARE * fullest))


@inline
def workers(plan: Plan, cell: int) -> tuple[int, int]:
    """The range of the ranks that work on a cell."""
    start, work = plan.start[cell], plan.work[cell]
    return (start // plan.share, (start + work - 1) // plan.share + 1) if work else (0, 0)


@kernel
def _choose_rows(
    position: np.ndarray, counts: np.ndarray, plan: Plan, level: int, ranks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to lend, grouped by borrower, and how many each gets."""
    sent, last_cell = np.zeros(ranks, np.int64), np.full(ranks, -1)
    first, borrowers = np.zeros(len(counts) + 1, np.int32), []
    for cell in range(len(counts)):
        for k in range(AROUND if counts[cell] else 0):
            low, high = workers(plan, beside(cell, k // 9 - 1, k // 3 % 3 - 1, k % 3 - 1, level))
            for rank in range(low, high):
                if last_cell[rank] != cell:
                    last_cell[rank] = cell
                    sent[rank] += counts[cell]
                    borrowers.append(rank)
        first[cell + 1] = len(borrowers)
    rows, place = np.empty(sent.sum(), np.uint32), np.cumsum(sent) - sent
    for i in range(len(position)):
        cell = cell_of(position, i, level)
        for k in range(first[cell], first[cell + 1]):
            rows[place[borrowers[k]]] = i
            place[borrowers[k]] += 1
    return rows, sent


@kernel
def _pack(particles: Particles, rows: np.ndarray, top: int) -> np.ndarray:
    position, mass, carried = particles.position, particles.mass, particles.carried
    records = np.empty((len(rows), MASS + mass.shape[1]), np.uint32)
    floats = records.view(np.float32)
    for k in range(len(rows)):
        i = rows[k]
        for axis in range(3):
            records[k, axis] = position[i, axis]
        floats[k, DUE] = max(carried[i, FORCE], 1e-30) * (particles.level[i] >= top)
        if mass.shape[1]:
            floats[k, MASS] = mass[i, 0]
    return records


@kernel
def _by_lender(records: np.ndarray, lent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order that groups `records` by lender, their places in its loan, and the counts."""
    stops, counts = np.cumsum(lent), np.zeros(len(lent), np.int64)
    lenders, rank = np.empty(len(records), np.int32), 0
    for k in range(len(records)):  # most have the lender of the one before
        while records[k] >= stops[rank]:
            rank += 1
        while records[k] < stops[rank] - lent[rank]:
            rank -= 1
        lenders[k] = rank
        counts[rank] += 1
    order, places = np.empty(len(records), np.uint32), np.empty(len(records), np.uint32)
    slot = np.cumsum(counts) - counts
    for k in range(len(records)):
        rank = lenders[k]
        order[slot[rank]], places[slot[rank]] = k, records[k] - (stops[rank] - lent[rank])
        slot[rank] += 1
    return order, places, counts
