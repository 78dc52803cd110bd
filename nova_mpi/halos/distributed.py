"""Questions about rows that are spread over ranks. Every function here is collective."""

from collections.abc import Iterator
from itertools import product
from math import floor, log2

import numpy as np

from nova_mpi.core.particles import POSITION_BITS, Particles, from_fixed_point
from nova_mpi.domain.cuts import balanced_cuts
from nova_mpi.domain.hilbert import KEY_LEVELS, hilbert_keys, ranks_of_positions
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.spheres import within
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.quantiles import quantile_keys


def segments(labels: np.ndarray, count: int) -> Iterator[slice]:
    """The stretch of sorted `labels` that holds each of 0, 1, ..., count − 1."""
    edges = np.searchsorted(labels, np.arange(count + 1)).tolist()
    return map(slice, edges[:-1], edges[1:])


def offsets(position: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The shortest periodic vectors, in boxes, from a fixed-point `origin` to each position."""
    return from_fixed_point((position - origin).view(np.int32))


class Domain:
    """This rank's stretch of the Hilbert curve, with its particles in the curve's order.

    The cuts fall between cells at least twice as wide as `reach`, which is in boxes.
    """

    def __init__(self, comm: Comm, particles: Particles, reach: float) -> None:
        self.comm = comm
        self.reach = min(reach, 0.499)
        # Some thousand cells for each rank balance well enough, and leave most particles interior.
        self.level = min(floor(-log2(2 * self.reach)), floor(log2(comm.size) / 3) + 4)
        keys = hilbert_keys(particles.position)
        shift = 3 * (KEY_LEVELS - self.level)
        self.cuts = balanced_cuts(comm, keys) >> shift << shift if comm.size > 1 else keys[:0]
        keys, *columns = comm.route(np.searchsorted(self.cuts, keys, "right") - 1, keys, *particles)
        self.particles = Particles(*columns).select(np.argsort(keys))

    def border(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of another rank and a row here that may lie within reach of its particles."""
        if self.comm.size == 1:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        position, step = self.particles.position, np.uint32(self.reach * 2**POSITION_BITS + 1)
        crosses = ((position - step) ^ (position + step)) >> (POSITION_BITS - max(self.level, 1))
        rows = np.flatnonzero(crosses.any(axis=1))
        pairs = []
        for corner in product((-int(step), int(step)), repeat=3):
            ranks = ranks_of_positions(self.cuts, (position[rows] + corner).astype(np.uint32))
            pairs.append((rows * self.comm.size + ranks)[ranks != self.comm.rank])
        rows, ranks = np.divmod(np.unique(np.concatenate(pairs)), self.comm.size)
        return ranks, rows


class SphereSearch:
    """Finds the points, on any rank, inside spheres. Positions are fixed-point; radii in boxes."""

    def __init__(self, comm: Comm, position: np.ndarray) -> None:
        self.comm, self.position = comm, position
        self.boxes = nest_boxes(from_fixed_point(position))
        self.bounds = comm.allgather((self.boxes.centre[1], self.boxes.half[1]))

    def __call__(
        self, centres: np.ndarray, radii: np.ndarray, *columns: np.ndarray
    ) -> list[np.ndarray]:
        """For each pair: the sphere, the distance and the point's `columns`.

        Pairs are sorted by sphere, then by distance, then by the columns.
        """
        x, touching = from_fixed_point(centres), []
        for middle, half in self.bounds:
            gap = np.maximum(np.abs((x - middle + 0.5) % 1 - 0.5) - half, 0)
            touching.append(np.flatnonzero(np.linalg.norm(gap, axis=1) <= radii * (1 + 1e-9)))
        ranks = np.repeat(np.arange(self.comm.size), [len(rows) for rows in touching])
        rows = np.concatenate(touching)
        source, rows, centres, radii = self.comm.route(
            ranks, np.full(len(rows), self.comm.rank), rows, centres[rows], radii[rows]
        )
        sphere, point = within(self.boxes, from_fixed_point(centres), radii)
        distance = np.linalg.norm(offsets(self.position[point], centres[sphere]), axis=1)
        found = self.comm.route(
            source[sphere], rows[sphere], distance, *(column[point] for column in columns)
        )
        order = np.lexsort(found[::-1])
        return [column[order] for column in found]


def deal_out(comm: Comm, costs: np.ndarray) -> np.ndarray:
    """A rank for each of this rank's tasks, such that all get about the same integer cost."""
    total, ranks = comm.sum(int(costs.sum())), np.empty(len(costs), np.int64)
    # The few heavy tasks go, heaviest first, to the idlest rank. The light ones fill the gaps.
    heavy = costs * (4 * comm.size) > total
    all_heavy = np.concatenate(comm.allgather(costs[heavy]))
    load, chosen = np.zeros(comm.size, np.int64), np.empty(len(all_heavy), np.int64)
    for task in np.argsort(-all_heavy, kind="stable"):
        chosen[task] = load.argmin()
        load[chosen[task]] += all_heavy[task]
    ranks[heavy] = chosen[comm.offset(int(heavy.sum())) :][: heavy.sum()]
    room, light = np.cumsum(np.maximum(total // comm.size + 1 - load, 0)), costs[~heavy]
    before = comm.offset(int(light.sum())) + np.cumsum(light) - light
    share = before / max(1, total - load.sum())
    ranks[~heavy] = np.searchsorted(room, share * room[-1], "right")
    return ranks


def look_up(
    comm: Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each wanted uint64 key, and whether any rank had it. Missing values are 0."""

    def home(key: np.ndarray) -> np.ndarray:
        # Hashed, since IDs often share a stride with the number of ranks.
        return (key * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)).astype(np.int64) % comm.size

    keys, values = comm.route(home(keys), keys, values)
    asked, source, row = comm.route(
        home(wanted), wanted, np.full(len(wanted), comm.rank), np.arange(len(wanted))
    )
    order, in_turn = np.argsort(keys), np.argsort(asked)  # searches in order stay in the cache
    asked, source, row = asked[in_turn], source[in_turn], row[in_turn]
    place = np.searchsorted(keys[order], asked)
    hit = place < len(keys)
    hit[hit] = keys[order[place[hit]]] == asked[hit]
    row, answer = comm.route(source[hit], row[hit], values[order[place[hit]]])
    result = np.zeros((len(wanted), *values.shape[1:]), values.dtype)
    found = np.zeros(len(wanted), bool)
    result[row], found[row] = answer, True
    return result, found


def sums_before(comm: Comm, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each unique uint64 key, the integer weight of all ranks' smaller keys."""
    ordered = np.sort(keys)
    shares = comm.sum(len(keys)) * np.arange(1, comm.size) // comm.size
    cuts = quantile_keys(comm, lambda trial: np.searchsorted(ordered, trial), shares)
    source, row = np.full(len(keys), comm.rank), np.arange(len(keys))
    result = np.empty(len(keys), np.int64)
    keys, weights, source, row = comm.route(
        np.searchsorted(cuts, keys, "right"), keys, weights, source, row
    )
    order = np.argsort(keys)
    before = comm.offset(int(weights.sum())) + np.cumsum(weights[order]) - weights[order]
    row, before = comm.route(source[order], row[order], before)
    result[row] = before
    return result
