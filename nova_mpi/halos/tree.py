"""A binary tree over points in Hilbert order, and the searches and sums that walk it.

Node i has the children 2i and 2i + 1, each with half of its points. Lengths are in boxes.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import load, splat, total

LEAF_SIZE = 16
OPENING_ANGLE = 0.5  # a node's half-diagonal over its distance; potentials are good to about 0.5%


class Tree(NamedTuple):
    x: np.ndarray  # (n, 3) float64
    start: np.ndarray  # each node holds the points from start to stop
    stop: np.ndarray
    centre: np.ndarray  # of each node's bounding box
    half: np.ndarray  # its half-widths


@kernel
def build_tree(x: np.ndarray) -> Tree:
    """Any order of `x` gives right answers; Hilbert order gives them quickly."""
    leaves = 1
    while leaves * LEAF_SIZE < len(x):
        leaves *= 2
    start, stop = np.zeros(2 * leaves, np.int64), np.zeros(2 * leaves, np.int64)
    centre, half = np.zeros((2 * leaves, 3)), np.zeros((2 * leaves, 3))
    for node in range(2 * leaves - 1 if len(x) else 0, 0, -1):
        left, right = 2 * node, 2 * node + 1
        if node >= leaves:
            start[node] = (node - leaves) * len(x) // leaves
            stop[node] = (node - leaves + 1) * len(x) // leaves
        else:
            start[node], stop[node] = start[left], stop[right]
        for axis in range(3):
            low, high = np.inf, -np.inf
            if node >= leaves:
                for i in range(start[node], stop[node]):
                    low, high = min(low, x[i, axis]), max(high, x[i, axis])
            else:
                for child in (left, right):
                    low = min(low, centre[child, axis] - half[child, axis])
                    high = max(high, centre[child, axis] + half[child, axis])
            centre[node, axis], half[node, axis] = (high + low) / 2, (high - low) / 2
    return Tree(x, start, stop, centre, half)


@inline
def _skip(node: int) -> int:
    """The node that follows all of this one's descendants, or 0 at the end of the walk."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inline
def _periodic(difference: float) -> float:
    return min(abs(difference), 1 - abs(difference))


@inline
def _distance2(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    r2 = 0.0
    for axis in range(3):
        r2 += _periodic(a[i, axis] - b[j, axis]) ** 2
    return r2


@inline
def _diagonal2(half: np.ndarray, node: int) -> float:
    return 4 * (half[node, 0] ** 2 + half[node, 1] ** 2 + half[node, 2] ** 2)


@inline
def _gap2(centre: np.ndarray, half: np.ndarray, one: int, other: int) -> float:
    """The least squared periodic distance between two nodes' boxes."""
    r2 = 0.0
    for axis in range(3):
        apart = _periodic(centre[one, axis] - centre[other, axis])
        r2 += max(apart - half[one, axis] - half[other, axis], 0.0) ** 2
    return r2


@inline
def _outside2(x: np.ndarray, i: int, centre: np.ndarray, half: np.ndarray, node: int) -> float:
    """The squared periodic distance from a point to a node's box."""
    r2 = 0.0
    for axis in range(3):
        r2 += max(_periodic(x[i, axis] - centre[node, axis]) - half[node, axis], 0.0) ** 2
    return r2


@inline
def _root(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def link(tree: Tree, length: float) -> np.ndarray:
    """For each point, the first of those that a chain of periodic steps ≤ `length` reaches."""
    x, start, stop, centre, half = tree
    leaves, length2 = len(start) // 2, length * length
    parent = np.arange(len(x))
    # Nodes smaller than a step are joined unseen, which keeps dense cores from costing n².
    node = 1
    while node:
        tight = _diagonal2(half, node) <= length2
        for i in range(start[node], stop[node] if tight else 0):
            parent[i] = start[node]
        node = _skip(node) if tight or node >= leaves else 2 * node
    for leaf in range(leaves, 2 * leaves if len(x) else 0):
        tight = _diagonal2(half, leaf) <= length2
        node = 1
        while node:
            if start[node] >= stop[leaf]:
                break  # each pair is tried once, from its later point
            wanted = _gap2(centre, half, leaf, node) <= length2
            if wanted and tight and _diagonal2(half, node) <= length2:
                wanted = _root(parent, start[leaf]) != _root(parent, start[node])
            if wanted and node < leaves:
                node *= 2
                continue
            for i in range(start[leaf], stop[leaf] if wanted else 0):
                if _outside2(x, i, centre, half, node) > length2:
                    continue
                a = _root(parent, i)
                for j in range(start[node], min(stop[node], i)):
                    if parent[j] != a and _distance2(x, i, x, j) <= length2:
                        b = _root(parent, j)
                        a, b = min(a, b), max(a, b)
                        parent[b] = parent[j] = a
            node = _skip(node)
    for i in range(len(x)):
        parent[i] = parent[parent[i]]
    return parent


@kernel
def _walk_spheres(tree: Tree, centres: np.ndarray, radii: np.ndarray, found: np.ndarray) -> int:
    """Counts the (sphere, point) pairs, and stores as many as `found` can hold."""
    x, start, stop, centre, half = tree
    count = 0
    for sphere in range(len(radii)):
        node = 1
        while node:
            wanted = _outside2(centres, sphere, centre, half, node) <= radii[sphere] ** 2
            if wanted and 2 * node < len(start):
                node *= 2
                continue
            for i in range(start[node], stop[node] if wanted else 0):
                if _distance2(centres, sphere, x, i) <= radii[sphere] ** 2:
                    if count < found.shape[1]:
                        found[0, count], found[1, count] = sphere, i
                    count += 1
            node = _skip(node)
    return count


def within(tree: Tree, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Two rows: the sphere and the point of each pair with a periodic distance ≤ the radius."""
    found = np.empty((2, _walk_spheres(tree, centres, radii, np.empty((2, 0), np.int64))), np.int64)
    _walk_spheres(tree, centres, radii, found)
    return found


@inline
def _gather(tree: Tree, leaf: int, reach2: float, rows: np.ndarray, near: np.ndarray) -> int:
    """Lists the points of all leaves within reach of this one, and copies them to `near`."""
    x, start, stop, centre, half = tree
    node, count = 1, 0
    while node:
        wanted = _gap2(centre, half, leaf, node) <= reach2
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
        node = _skip(node)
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
    tree: Tree, mass: np.ndarray, k: int, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The periodic distance to each point's k-th nearest, itself included, and the mass inside.

    The mass is weighted by Epanechnikov's kernel, 1 − r²/R². If `neighbours` has rows, they get
    those k points, nearest first. There must be k points at least.
    """
    x, start, stop, _, _ = tree
    n, leaves = len(x), len(start) // 2
    radius, inside = np.empty(n), np.empty(n)
    rows, near, r2 = np.empty(n, np.int32), np.empty((3, n)), np.empty(n)
    close, close_r2 = np.empty(n + 1, np.int32), np.empty(n + 1)
    best, best_r2 = np.empty(k + 1, np.int32), np.empty(k + 1)
    # Selecting by counts, without branches, is several times faster than keeping a heap. Points
    # that follow each other on the curve have like radii, which gives the first guesses.
    reach2 = guess = 1e-12
    for leaf in range(leaves, 2 * leaves):
        count, i, largest = _gather(tree, leaf, reach2, rows, near), start[leaf], 1e-24
        while i < stop[leaf]:
            a, b, c = x[i, 0], x[i, 1], x[i, 2]
            in_reach = 0
            for j in range(count):
                dx, dy = _periodic(near[0, j] - a), _periodic(near[1, j] - b)
                r2[j] = dx**2 + dy**2 + _periodic(near[2, j] - c) ** 2
                in_reach += r2[j] < reach2
            if in_reach < k:
                reach2 *= 2
                count = _gather(tree, leaf, reach2, rows, near)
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


@inline
def _add_source(
    sources: np.ndarray, count: int, x: np.ndarray, i: int, origin: np.ndarray, mass: float
) -> int:
    for axis in range(3):
        sources[axis, count] = x[i, axis] - origin[axis]
    sources[3, count] = mass
    return count + 1


@kernel
def potential(tree: Tree, mass: np.ndarray, softening: float) -> np.ndarray:
    """−Σ m / √(r² + ε²) over the other points, which are isolated, not periodic (Barnes–Hut)."""
    x, start, stop, centre, half = tree
    leaves = len(start) // 2
    weight, barycentre = np.zeros(2 * leaves), np.zeros((2 * leaves, 3))
    for node in range(2 * leaves - 1, 0, -1):
        for i in range(start[node], stop[node] if node >= leaves else 0):
            weight[node] += mass[i]
            for axis in range(3):
                barycentre[node, axis] += mass[i] * x[i, axis]
        weight[node // 2] += weight[node]
        for axis in range(3):
            barycentre[node // 2, axis] += barycentre[node, axis]
            barycentre[node, axis] /= weight[node]
    # Four leaves share one list of sources: rows of x, y, z about their centre, and mass.
    sources, terms = np.empty((4, len(x)), np.float32), np.empty(len(x) + 8, np.float32)
    result, softening2 = np.empty(len(x)), np.float32(softening**2)
    for target in range(max(1, leaves // 4), max(2, leaves // 2)):
        origin, node, count = centre[target], 1, 0
        for i in range(start[target], stop[target]):
            count = _add_source(sources, count, x, i, origin, mass[i])
        while node:
            gap2 = 0.0
            for axis in range(3):
                gap2 += (
                    max(abs(barycentre[node, axis] - origin[axis]) - half[target, axis], 0.0) ** 2
                )
            holds_target = start[node] <= start[target] < stop[node]
            if node == target:
                pass  # its points head the list
            elif _diagonal2(half, node) < 4 * OPENING_ANGLE**2 * gap2 and not holds_target:
                count = _add_source(sources, count, barycentre, node, origin, weight[node])
            elif node < leaves:
                node *= 2
                continue
            else:
                for i in range(start[node], stop[node]):
                    count = _add_source(sources, count, x, i, origin, mass[i])
            node = _skip(node)
        for j in range(count, count + 8):
            terms[j] = 0
        for own in range(stop[target] - start[target]):
            a, b, c = sources[0, own], sources[1, own], sources[2, own]
            for j in range(count):
                dx, dy, dz = sources[0, j] - a, sources[1, j] - b, sources[2, j] - c
                terms[j] = sources[3, j] / np.sqrt(dx * dx + dy * dy + dz * dz + softening2)
            terms[own], sums = 0, splat(0)
            for j in range((count + 7) // 8):
                sums = sums + load(terms, j)
            result[start[target] + own] = -total(sums)
    return result
