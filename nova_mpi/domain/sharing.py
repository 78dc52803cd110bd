"""Sharing out work that comes in tasks, each of which ranks must finish together.

One stretch of the curve for each rank can balance one sum. Here each rank has several, so that
some lie in halos and some in voids. The ranks describe their work to rank 0 in a few hundred
pieces each. It moves cuts and trades stretches for as long as that lowers an estimate of the time
that is lost: to imbalance in each task, to messages across the cuts, and to moving particles.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.domain.trading import improve
from nova_mpi.parallel.comm import Comm

_STRETCHES = 4, 12  # for each rank: one for each task that is balanced, within these bounds
_PIECES = 256  # from each rank
_TRIALS = 400, 100  # for each stretch, in a new plan and in one that goes on from the last
_MOST_TRIALS = 1 << 21


class Load(NamedTuple):
    """A sample of this rank's work, wherever it lies on the curve."""

    keys: np.ndarray
    kind: np.ndarray  # each item's row of `cost`
    cost: np.ndarray  # (kinds, tasks); moving an item costs as much as its first task
    cut_cost: np.ndarray  # of a cut through each task


class Plan(NamedTuple):
    cuts: np.ndarray  # neighbours may have the same owner
    owners: np.ndarray
    imbalance: float = 1.0  # the busiest rank's work on each task, summed, over the mean


def share_out(comm: Comm, load: Load, old: Plan | None) -> Plan:
    """A plan that is close to the `old` one, where that costs little. Collective."""
    pieces, plan = comm.gather(_pieces(load, old)), None
    if comm.is_root:
        keys, cost = map(np.concatenate, zip(*pieces, strict=True))
        order, used = np.argsort(keys), cost.any(axis=0)
        keys, firsts = np.unique(keys[order], return_index=True)
        keys[0], cost = 0, np.add.reduceat(cost[order][:, used].astype(float), firsts)
        plan = _plan(comm.size, keys, cost, load.cut_cost[used], old)
    return comm.broadcast(plan)  # type: ignore[return-value]


def _pieces(load: Load, old: Plan | None) -> tuple[np.ndarray, np.ndarray]:
    """The first key and the work of runs of items with about equal work. Old cuts start one."""
    if not len(load.keys):
        return load.keys, np.zeros((0, len(load.cut_cost)), np.float32)
    order = np.argsort(load.keys)
    keys, kind = load.keys[order], load.kind[order]
    weight = (load.cost.sum(axis=1) + 3 * load.cost[:, 0])[kind].cumsum()
    firsts = keys[np.searchsorted(weight, weight[-1] * np.arange(_PIECES) / _PIECES)]
    firsts = np.union1d(firsts, keys[:0] if old is None else old.cuts)
    piece, kinds = np.searchsorted(firsts, keys, "right") - 1, len(load.cost)
    counts = np.bincount(piece * kinds + kind, minlength=len(firsts) * kinds).reshape(-1, kinds)
    filled = counts.any(axis=1)
    return firsts[filled], (counts[filled] @ load.cost).astype(np.float32)


def _plan(
    ranks: int, keys: np.ndarray, cost: np.ndarray, cut_cost: np.ndarray, old: Plan | None
) -> Plan:
    prices = ((cost > 0) & (np.roll(cost, 1, axis=0) > 0)) @ cut_cost
    below = np.zeros((len(keys) + 1, cost.shape[1]))
    np.cumsum(cost, axis=0, out=below[1:])
    each = int(np.clip(cost.shape[1], *_STRETCHES)) if cost.shape[1] > 1 else 1
    if old is None or 3 * len(old.cuts) <= 2 * each * ranks:
        # Voids count for more than their work, or one stretch would hold most of the particles.
        measure = below.sum(axis=1) / below[-1].sum() + below[:, 0] / below[-1, 0] / 2
        old, count = None, each * ranks
        edges = np.searchsorted(measure, measure[-1] * np.arange(count) / count)
        owners = np.arange(count) // each
    else:
        edges, owners = np.searchsorted(keys, old.cuts), old.owners.copy()
    edges = np.r_[np.minimum(edges, len(keys) - 1), len(keys)]
    trials = min(_TRIALS[old is not None] * len(owners), _MOST_TRIALS)
    work = improve(below, prices, edges, owners, ranks, trials, old is not None)
    imbalance = float(work.max(axis=0).sum() * ranks / work.sum())
    return Plan(keys[edges[:-1]], owners, imbalance)
