"""Each point's nearest neighbours."""

import numpy as np

from nova_mpi.compiled.access import load_at, store_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.simd import above, count_lanes, magnitude, packed, splat, where
from nova_mpi.halos.search.boxes import Boxes, diagonal2, distance2, gap2, skip

_R2, _CLOSE_R2 = 3, 4  # rows of the candidates' table, after x, y and z


@inline
def _widened(r2: float, half: np.ndarray, leaf: int) -> float:
    """A squared distance, plus more than single precision can have lost of it near this leaf."""
    return ((1 + 1e-6) * np.sqrt(r2) + 1e-6 * np.sqrt(diagonal2(half, leaf))) ** 2


@inline
def _gather(boxes: Boxes, leaf: int, reach2: float, rows: np.ndarray, near: np.ndarray) -> int:
    """Lists the points of all leaves within reach of this one, with their offsets from it."""
    x, start, stop, centre, half = boxes
    node, count, reach2 = 1, 0, _widened(reach2, half, leaf)
    while node:
        wanted = gap2(centre, half, leaf, node) <= reach2
        if wanted and 2 * node < len(start):
            node *= 2
            continue
        for i in range(start[node], stop[node] if wanted else 0):
            rows[0, count] = i
            for axis in range(3):
                offset = x[i, axis] - centre[leaf, axis]
                near[axis, count] = offset - np.rint(offset)
            count += 1
        node = skip(node)
    for axis in range(3):
        store_at(near, axis, count, splat(np.inf))
    return count


@inline
def _periodic2(difference: Vector) -> Vector:
    one_way = magnitude(difference)
    other_way = 1.0 - one_way
    shorter = where(above(one_way, other_way), other_way, one_way)
    return shorter * shorter


@inline
def _count_below(near: np.ndarray, row: int, count: int, limit: float) -> int:
    below = 0
    for j in range(0, count, 8):
        below += count_lanes(above(limit, load_at(near, row, j)))
    return below


@inline
def _cut(near: np.ndarray, count: int, k: int, guess: float) -> float:
    """A squared distance with at least k of the candidates inside, and seldom over 2k."""
    low, high, cut = 0.0, np.inf, guess
    for _ in range(200):
        below = _count_below(near, _R2, count, cut)
        if k <= below <= 2 * k:
            return cut
        low, high = (cut, high) if below < k else (low, cut)
        cut = min(2 * cut, (low + high) / 2)
    return high


@inline
def _keep_close(rows: np.ndarray, near: np.ndarray, count: int, cut: float) -> int:
    kept = 0
    for j in range(0, count, 8):
        close = above(cut, load_at(near, _R2, j))
        store_at(rows, 1, kept, packed(load_at(rows, 0, j), close))
        kept += count_lanes(close)
    return kept


@kernel
def nearest(
    boxes: Boxes, mass: np.ndarray, k: int, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The periodic distance to each point's k-th nearest, itself included, and the mass inside.

    The mass is weighted by Epanechnikov's kernel, 1 − r²/R². If `neighbours` has rows, they get
    those k points, nearest first. There must be k points at least.
    """
    x, start, stop, centre, half = boxes
    n, leaves = len(x), len(start) // 2
    radius, inside, close_r2 = np.empty(n), np.empty(n), np.empty(n)
    # Single precision sifts the candidates; the few that are left get their exact distances.
    rows, near = np.empty((2, n + 8), np.int32), np.empty((5, n + 8), np.float32)
    best, ties = np.empty(k + 1, np.uint32), np.empty(k + 1, np.uint32)
    # Selecting by counts, without branches, is several times faster than keeping a heap. Points
    # that follow each other on the curve have like radii, which gives the first guesses.
    reach2 = guess = 1e-12
    for leaf in range(leaves, 2 * leaves):
        count, i, largest = _gather(boxes, leaf, reach2, rows, near), start[leaf], 1e-24
        while i < stop[leaf]:
            a, b = x[i, 0] - centre[leaf, 0], x[i, 1] - centre[leaf, 1]
            c = x[i, 2] - centre[leaf, 2]
            for j in range(0, count, 8):
                r2 = _periodic2(load_at(near, 0, j) - a) + _periodic2(load_at(near, 1, j) - b)
                store_at(near, _R2, j, r2 + _periodic2(load_at(near, 2, j) - c))
            if _count_below(near, _R2, count, reach2) < k:
                reach2 *= 2
                count = _gather(boxes, leaf, reach2, rows, near)
                continue
            cut = _widened(_cut(near, count, k, guess), half, leaf)
            kept, ties[:] = _keep_close(rows, near, count, cut), 0
            for j in range(kept):
                near[_CLOSE_R2, j] = close_r2[j] = distance2(x, i, x, rows[1, j])
            store_at(near, _CLOSE_R2, kept, splat(np.inf))
            for j in range(kept):
                place = min(_count_below(near, _CLOSE_R2, kept, near[_CLOSE_R2, j]), k)
                best[min(place + np.int64(ties[place]), k)] = j
                ties[place] += 1
            edge = max(close_r2[best[k - 1]], 1e-20)
            radius[i], inside[i] = np.sqrt(edge), 0.0
            for j in range(k):
                inside[i] += mass[rows[1, best[j]]] * (1 - close_r2[best[j]] / edge)
                if len(neighbours):
                    neighbours[i, j] = rows[1, best[j]]
            i, guess, largest = i + 1, 1.25 * edge, max(largest, edge)
        reach2 = 1.3 * largest
    return radius, inside
