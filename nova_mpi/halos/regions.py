"""Cutting the box into regions of equal counts, each with the particles just outside it."""

from collections.abc import Iterator
from itertools import product
from math import floor, log2
from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import POSITION_BITS
from nova_mpi.domain.hilbert import KEY_LEVELS, ranks_of_cell, ranks_of_positions
from nova_mpi.halos.search.curve import CHUNK, Curve
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.quantiles import quantile_keys


class Loan(NamedTuple):
    """Rows that this rank lends to others. Both methods are collective."""

    comm: Comm
    rows: np.ndarray  # grouped by the rank that borrows them
    lent: np.ndarray  # to each rank
    borrowed: np.ndarray  # from each

    @classmethod
    def of(cls, comm: Comm, rows: np.ndarray, lent: np.ndarray) -> "Loan":
        return cls(comm, rows, lent, comm.swap_counts(lent))

    def send(self, column: np.ndarray) -> np.ndarray:
        """What this rank borrows of a column."""
        return self.comm.exchange(column.take(self.rows, 0), self.lent, self.borrowed)

    def answer(self, values: np.ndarray) -> np.ndarray:
        """Takes a value for each row that was borrowed, and gives one for each of `rows`."""
        return self.comm.exchange(values, self.borrowed, self.lent)


def regions(
    comm: Comm, position: np.ndarray, reach: float, turns: int = 1
) -> Iterator[tuple[Loan, Loan]]:
    """In each turn a rank borrows one region's particles, and those within `reach` of it.

    Regions are stretches of the Hilbert curve, and `reach` is in boxes. Collective.
    """
    curve, count, reach = Curve(position), comm.size * turns, min(reach, 0.499)
    # With cuts between cells twice as wide as the reach, a cube's corners find all that it meets.
    level = min(floor(-log2(2 * reach)), comm.min(curve.levels))
    shares = comm.sum(len(position)) * np.arange(1, count) // count
    cells = quantile_keys(comm, lambda cells: curve.count_before(cells, level), shares, 3 * level)
    cells = np.append(0, cells.astype(np.int64))
    own_edges = np.append(curve.count_before(cells, level), len(position))
    ghosts, ghost_edges = _ghosts(curve.position, cells << 3 * (KEY_LEVELS - level), reach)

    def lend(rows: np.ndarray, edges: np.ndarray, turn: int) -> Loan:
        starts, stops = edges[turn:-1:turns], edges[turn + 1 :: turns]
        parts = [rows[start:stop] for start, stop in zip(starts, stops, strict=True)]
        return Loan.of(comm, np.concatenate(parts), stops - starts)

    for turn in range(turns):
        yield lend(curve.order, own_edges, turn), lend(ghosts, ghost_edges, turn)


def _ghosts(position: np.ndarray, cuts: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that lie within reach of each region but not in it, and where each list starts."""
    step, pairs = int(reach * 2**POSITION_BITS) + 1, [np.empty(0, np.int64)]
    for start in range(0, len(position), CHUNK):
        rows = start + np.flatnonzero(_near_a_cut(position[start : start + CHUNK], cuts, step))
        near = position[rows]
        own, found = ranks_of_positions(cuts, near), []
        for corner in product((-step, step), repeat=3):
            region = ranks_of_positions(cuts, (near + corner).astype(np.uint32))
            found.append((region.astype(np.int64) << 32 | rows)[region != own])
        pairs.append(np.unique(np.concatenate(found)))
    ordered = np.sort(np.concatenate(pairs))
    return ordered.astype(np.uint32), np.searchsorted(ordered, np.arange(len(cuts) + 1) << 32)


@kernel
def _near_a_cut(position: np.ndarray, cuts: np.ndarray, step: int) -> np.ndarray:
    """Whether a cut passes through the least cell that holds all within `step` of each point."""
    near = np.empty(len(position), np.bool_)
    for i in range(len(position)):
        x, y, z = np.int64(position[i, 0]), np.int64(position[i, 1]), np.int64(position[i, 2])
        differing = (x - step ^ x + step) | (y - step ^ y + step) | (z - step ^ z + step)
        shift = POSITION_BITS - KEY_LEVELS
        while shift < POSITION_BITS and differing >> shift:
            shift += 1
        first, last = ranks_of_cell(cuts, x >> shift, y >> shift, z >> shift, POSITION_BITS - shift)
        near[i] = first != last
    return near
