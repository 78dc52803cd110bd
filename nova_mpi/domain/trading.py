"""Improving a division of pieces among ranks, by trial.

`below[i, task]` is the work in the pieces before i. Stretch s runs from the piece `edges[s]` to
`edges[s + 1]`. Losses and prices are in units of work.
"""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel


@inline
def _loss(work: float, mean: float) -> float:
    """To one rank's excess in one task. A large one holds all others up, in proportion."""
    excess = abs(work - mean)
    return excess * excess / (0.1 * mean + 0.03 * excess)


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
        for task in range(len(mean)):
            change = below[taken[1], task] - below[taken[0], task]
            change -= below[given[1], task] - below[given[0], task]
            ours, theirs, even = work[one, task], work[other, task], mean[task]
            if not deciding:
                work[one, task], work[other, task] = ours + change, theirs - change
            elif change:
                price += _loss(ours + change, even) - _loss(ours, even)
                price += _loss(theirs - change, even) - _loss(theirs, even)
        if price >= 0:
            return False
    return True


@kernel
def improve(
    below: np.ndarray,
    cut_cost: np.ndarray,
    edges: np.ndarray,
    owners: np.ndarray,
    ranks: int,
    trials: int,
    moving_cost: bool,
) -> np.ndarray:
    """Tries random changes of the stretches' `edges` and `owners`. Returns each rank's work."""
    count, tasks = len(owners), below.shape[1]
    work, mean = np.zeros((ranks, tasks)), np.empty(tasks)
    for task in range(tasks):
        mean[task] = below[-1, task] / ranks
        for s in range(count):
            work[owners[s], task] += below[edges[s + 1], task] - below[edges[s], task]
    state = 1
    for trial in range(trials):
        state = state * 6364136223846793005 + 1442695040888963407
        s, choice = (state >> 40 & 0xFFFFFF) % count, state >> 16 & 0xFFFFFF
        if trial & 1 and s:  # move the cut before stretch s
            reach = (edges[s + 1] - edges[s - 1] >> 2 * (choice & 3)) + 1
            edge = edges[s] + (choice >> 2) % (2 * reach + 1) - reach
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
