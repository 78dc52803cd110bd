"""Lending particles for one force calculation, whichever ranks hold them.

A rank borrows all the particles in and around the cells that the plan gives it, and gives the
forces back. It sees whole cells only, so its trees are those that any other rank would build.
"""

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import Particles
from nova_mpi.domain.hilbert import rank_of_key
from nova_mpi.gravity.tree.cells import AROUND, beside, cell_of
from nova_mpi.gravity.tree.columns import COST, DUE, FORCE, MASS
from nova_mpi.gravity.tree.plan import Grid, Plan, make_plan
from nova_mpi.parallel.comm import Comm


class Loan:
    """The particles that a rank needs for its part of the forces on those of level `top` and
    finer. Every method is collective."""

    def __init__(self, comm: Comm, grid: Grid, particles: Particles, top: int) -> None:
        self._comm, self._particles, self._top = comm, particles, top
        own, cost = _tally(particles, top, grid.level)
        self.plan = make_plan(comm.sum(cost), grid, comm.size)
        self._rows, self._sent = _choose_rows(
            particles.position, own, self.plan, grid.level, comm.size
        )
        self._received = comm.swap_counts(self._sent)

    def records(self) -> np.ndarray:
        """Borrows the particles. columns.py says what a record holds."""
        return self._send(_pack(self._particles, self._rows, self._top))

    def borrow(self, values: np.ndarray) -> np.ndarray:
        """From one value for each of a rank's own particles, one for each of its `records`."""
        return self._send(values[self._rows])

    def give_back(self, records: np.ndarray, answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From answers for some of the `records`, those for this rank's rows that are due."""
        if self._comm.size == 1:
            return self._rows[records], answers
        parcels, given = _by_lender(records, answers.view(np.uint32), self._received)
        taken = self._comm.swap_counts(given)
        parcels = self._comm.exchange(parcels, given, taken)
        places = parcels[:, 0] + np.repeat(np.cumsum(self._sent) - self._sent, taken)
        return self._rows[places], parcels[:, 1:].copy().view(np.float32)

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
def _choose_rows(
    position: np.ndarray, counts: np.ndarray, plan: Plan, level: int, ranks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to lend, grouped by borrower, and how many each gets."""
    sent, last_cell = np.zeros(ranks, np.int64), np.full(ranks, -1)
    first, borrowers = np.zeros(len(counts) + 1, np.int32), []
    for cell in range(len(counts)):
        for k in range(AROUND if counts[cell] else 0):
            other = beside(cell, k // 9 - 1, k // 3 % 3 - 1, k % 3 - 1, level)
            for rank in range(plan.workers[other, 0], plan.workers[other, 1]):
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
def _by_lender(
    records: np.ndarray, answers: np.ndarray, lent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each record's place in its lender's loan and then its answer, grouped by lender; and how
    many each lender gets."""
    firsts, counts = np.cumsum(lent) - lent, np.zeros(len(lent), np.int64)
    for record in records:
        counts[rank_of_key(firsts, record)] += 1
    parcels = np.empty((len(records), 1 + answers.shape[1]), np.uint32)
    slots = np.cumsum(counts) - counts
    for k, record in enumerate(records):
        rank = rank_of_key(firsts, record)
        parcels[slots[rank], 0] = record - firsts[rank]
        for column in range(answers.shape[1]):
            parcels[slots[rank], 1 + column] = answers[k, column]
        slots[rank] += 1
    return parcels, counts
