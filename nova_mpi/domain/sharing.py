"""Sharing out work that comes in levels, each of which ranks must finish together.

One stretch of the curve for each rank can balance one sum. Here each rank has several, so that
some lie in halos and some in voids. The ranks describe their work to rank 0 in a few hundred
pieces each. It moves cuts and trades stretches for as long as that lowers an estimate of the time
that is lost: to imbalance on each level, to messages across the cuts, and to moving particles.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.domain.stretches import Domain
from nova_mpi.parallel.comm import Comm

_STRETCHES = 4  # for each rank
_PIECES = 256  # from each rank
_TRIALS, _MOST_TRIALS = 1500, 1 << 20  # for each stretch, and in all


class Load(NamedTuple):
    """A sample of this rank's work, wherever it lies on the curve."""

    keys: np.ndarray
    kind: np.ndarray  # each item's row of `cost`
    cost: np.ndarray  # (kinds, levels); moving an item costs as much as its first level
    cut_cost: np.ndarray  # by kind: of a cut beside such an item


class Plan(NamedTuple):
    cuts: np.ndarray  # always as many, so neighbours may have the same owner
    owners: np.ndarray
    imbalance: float  # the busiest rank's work on each level, summed, over the mean

    @property
    def domain(self) -> Domain:
        return Domain.of(self.cuts, self.owners)


def share_out(comm: Comm, load: Load, old: Plan | None) -> Plan:
    """A plan that is close to the `old` one, where that costs little. Collective."""
    order = np.argsort(load.keys)
    borders = np.zeros(1, np.int64) if old is None else old.cuts
    pieces = comm.gather(_pieces(load.keys[order], load.kind[order], *load[2:], borders))
    plan = None
    if comm.is_root:
        keys, cost, cut_cost = map(np.concatenate, zip(*pieces, strict=True))
        plan = _plan(comm.size, keys, cost, cut_cost, old)
    return comm.broadcast(plan)  # type: ignore[return-value]


def _plan(
    ranks: int, keys: np.ndarray, cost: np.ndarray, cut_cost: np.ndarray, old: Plan | None
) -> Plan:
    order = np.argsort(keys)
    keys, cut_cost = np.r_[0, keys[order[1:]]], cut_cost[order]
    cost = cost[order][:, cost.any(axis=0)]
    below = np.zeros((len(keys) + 1, cost.shape[1]))
    np.cumsum(cost, axis=0, out=below[1:])
    if old is None:
        # Voids count for more than their work, or one stretch would hold most of the particles.
        measure = below.sum(axis=1) / below[-1].sum() + below[:, 0] / below[-1, 0] / 2
        count = _STRETCHES * ranks
        edges = np.searchsorted(measure, measure[-1] * np.arange(count) / count)
        owners = np.arange(count) // _STRETCHES
    else:
        edges, owners = np.searchsorted(keys, old.cuts), old.owners.copy()
    edges = np.r_[np.minimum(edges, len(keys) - 1), len(keys)]
    trials = min(_TRIALS * len(owners), _MOST_TRIALS)
    work = _improve(below, cut_cost, edges, owners, ranks, trials, old is not None)
    return Plan(keys[edges[:-1]], owners, float(work.max(axis=0).sum() * ranks / work.sum()))


@kernel
def _pieces(
    keys: np.ndarray, kind: np.ndarray, cost: np.ndarray, cut_cost: np.ndarray, borders: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Runs of sorted items with about equal work: the first key, work and cost of a cut of each.

    A run starts at each of the `borders`, and otherwise where a cut would be cheapest.
    """
    weight = np.zeros(len(cost))
    for k in range(len(cost)):
        for level in range(cost.shape[1]):
            weight[k] += cost[k, level] * (1 if level else 4)
    total = 0.0
    for i in range(len(kind)):
        total += weight[kind[i]]
    opens, prices = np.full(len(keys), -1), np.empty(len(keys))  # opens: a run's first key
    best, gathered, border = 0, 0.0, 0
    for i in range(len(keys)):
        prices[i] = max(cut_cost[kind[i]], cut_cost[kind[max(i - 1, 0)]])
        while border < len(borders) and borders[border] <= keys[i]:
            opens[i], border = borders[border] if border else keys[i], border + 1
        if best == 0 or prices[i] < prices[best]:
            best = i
        gathered += weight[kind[i]]
        if gathered * _PIECES >= total and best:
            opens[best] = max(opens[best], _roundest(keys[best - 1], keys[best]))
            best, gathered = 0, 0.0
    count = 0
    for key in opens:
        count += key >= 0
    firsts, work, price = (
        np.empty(count, np.int64),
        np.zeros((count, cost.shape[1])),
        np.empty(count),
    )
    piece = -1
    for i in range(len(keys)):
        if opens[i] >= 0:
            piece += 1
            firsts[piece], price[piece] = opens[i], prices[i]
        for level in range(cost.shape[1]):
            work[piece, level] += cost[kind[i], level]
    return firsts, work, price


@inline
def _roundest(before: int, key: int) -> int:
    """The corner of the largest cell after `before`, up to `key`."""
    while key & (key - 1) > before:
        key &= key - 1
    return key


@inline
def _loss(work: float, mean: float) -> float:
    """To one rank's excess on one level. A large one holds all others up, in proportion."""
    excess = abs(work - mean)
    return excess * excess / (0.1 * mean + 0.25 * excess)


@inline
def _trade(
    below: np.ndarray,
    mean: np.ndarray,
    work: np.ndarray,
    ranks: tuple[int, int],
    given: tuple[int, int],
    taken: tuple[int, int],
    price: float,
) -> bool:
    """One rank gives another a range of pieces and takes one back, if that is worth the price."""
    one, other = ranks
    for deciding in (True, False):
        for level in range(len(mean)):
            change = below[taken[1], level] - below[taken[0], level]
            change -= below[given[1], level] - below[given[0], level]
            ours, theirs, even = work[one, level], work[other, level], mean[level]
            if not deciding:
                work[one, level], work[other, level] = ours + change, theirs - change
            elif change:
                price += _loss(ours + change, even) - _loss(ours, even)
                price += _loss(theirs - change, even) - _loss(theirs, even)
        if price >= 0:
            return False
    return True


@kernel
def _improve(
    below: np.ndarray,
    cut_cost: np.ndarray,
    edges: np.ndarray,
    owners: np.ndarray,
    ranks: int,
    trials: int,
    moving_cost: bool,
) -> np.ndarray:
    """Tries random changes of the stretches' `edges` and `owners`. Returns each rank's work."""
    count, levels = len(owners), below.shape[1]
    work, mean = np.zeros((ranks, levels)), np.empty(levels)
    for level in range(levels):
        mean[level] = below[-1, level] / ranks
        for s in range(count):
            work[owners[s], level] += below[edges[s + 1], level] - below[edges[s], level]
    state = 1
    for trial in range(trials):
        state = state * 6364136223846793005 + 1442695040888963407
        s, choice = (state >> 40 & 0xFFFFFF) % count, state >> 16 & 0xFFFFFF
        if trial & 1 and s:  # move the cut before stretch s
            reach = min(edges[s + 1], len(cut_cost) - 1) - edges[s - 1]
            edge = (
                edges[s]
                + (choice >> 2) % (2 * (reach >> (choice & 3)) + 1)
                - (reach >> (choice & 3))
            )
            if not edges[s - 1] < edge < edges[s + 1] or owners[s - 1] == owners[s]:
                continue
            t, given, taken = s - 1, (edges[s], edge), (0, 0)
            price = cut_cost[edge] - cut_cost[edges[s]]
        else:
            t, edge, price = choice % count, edges[s], 0.0
            given, taken = (edges[s], edges[s + 1]), (edges[t], edges[t + 1])
        if moving_cost:
            price += abs(below[given[1], 0] - below[given[0], 0])
            price += below[taken[1], 0] - below[taken[0], 0]
        pair = np.int64(owners[s]), np.int64(owners[t])
        if pair[0] != pair[1] and _trade(below, mean, work, pair, given, taken, price):
            if taken[1]:
                owners[s], owners[t] = owners[t], owners[s]
            edges[s] = edge
    return work
