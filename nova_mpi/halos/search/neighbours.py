"""Each point's nearest neighbours."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.halos.search.boxes import Boxes, gap2, periodic, skip


@inline
def _gather(boxes: Boxes, leaf: int, reach2: float, rows: np.ndarray, near: np.ndarray) -> int:
    """Lists the points of all leaves within reach of this one, and copies them to `near`."""
    x, start, stop, centre, half = boxes
    node, count = 1, 0
    while node:
        wanted = gap2(centre, half, leaf, node) <= reach2
        if wanted and 2 * node < len(start):
            node *= 2
            continue
        for i in range(start[node], stop[node] if wanted else 0):
            rows[count], near[0, count], near[1, count], near[2, count] = (
                i,
                x[i, 0],
                x[i, 1],
                x[i, 2],
            )
            count += 1
        node = skip(node)
    return count


@inline
def _cut(r2: np.ndarray, count: int, k: int, guess: float) -> float:
    """A value with at least k of the first `count` of `r2` below it, and seldom over 2k."""
    low, high, cut = 0.0, np.inf, guess
    for _ in range(200):
        below = 0
        for j in range(count):
            below += r2[j] <= cut
        if k <= below <= 2 * k:
            return cut
        low, high = (cut, high) if below < k else (low, cut)
        cut = min(2 * cut, (low + high) / 2)
    return high


@kernel
def nearest(
    boxes: Boxes, mass: np.ndarray, k: int, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The periodic distance to each point's k-th nearest, itself included, and the mass inside.

    The mass is weighted by Epanechnikov's kernel, 1 − r²/R². If `neighbours` has rows, they get
    those k points, nearest first. There must be k points at least.
    """
    x, start, stop, _, _ = boxes
    n, leaves = len(x), len(start) // 2
    radius, inside = np.empty(n), np.empty(n)
    rows, near, r2 = np.empty(n, np.int32), np.empty((3, n)), np.empty(n)
    close, close_r2 = np.empty(n + 1, np.int32), np.empty(n + 1)
    best, best_r2 = np.empty(k + 1, np.int32), np.empty(k + 1)
    # Selecting by counts, without branches, is several times faster than keeping a heap. Points
    # that follow each other on the curve have like radii, which gives the first guesses.
    reach2 = guess = 1e-12
    for leaf in range(leaves, 2 * leaves):
        count, i, largest = _gather(boxes, leaf, reach2, rows, near), start[leaf], 1e-24
        while i < stop[leaf]:
            a, b, c = x[i, 0], x[i, 1], x[i, 2]
            in_reach = 0
            for j in range(count):
                dx, dy = periodic(near[0, j] - a), periodic(near[1, j] - b)
                r2[j] = dx**2 + dy**2 + periodic(near[2, j] - c) ** 2
                in_reach += r2[j] < reach2
            if in_reach < k:
                reach2 *= 2
                count = _gather(boxes, leaf, reach2, rows, near)
                continue
            cut, kept = _cut(r2, count, k, guess), 0
            for j in range(count):
                close[kept], close_r2[kept] = rows[j], r2[j]
                kept += r2[j] <= cut
            for j in range(kept):
                place, mine = 0, close_r2[j]
                for other in range(kept):
                    place += (close_r2[other] < mine) | (close_r2[other] == mine) & (other < j)
                best[min(place, k)], best_r2[min(place, k)] = close[j], mine
            edge = max(best_r2[k - 1], 1e-20)
            radius[i], inside[i] = np.sqrt(edge), 0.0
            for j in range(k):
                inside[i] += mass[best[j]] * (1 - best_r2[j] / edge)
                if len(neighbours):
                    neighbours[i, j] = best[j]
            i, guess, largest = i + 1, 1.25 * edge, max(largest, edge)
        reach2 = 1.3 * largest
    return radius, inside
