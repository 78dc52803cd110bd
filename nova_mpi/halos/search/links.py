"""Chains of points that lie within a linking length of each other."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.halos.search.boxes import Boxes, diagonal2, distance2, gap2, outside2, skip


@inline
def root(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def link(boxes: Boxes, length: float) -> np.ndarray:
    """For each point, the first of those that a chain of periodic steps ≤ `length` reaches."""
    x, start, stop, centre, half = boxes
    leaves, length2 = len(start) // 2, length * length
    parent = np.arange(len(x))
    # Nodes smaller than a step are joined unseen, which keeps dense cores from costing n².
    node = 1
    while node:
        tight = diagonal2(half, node) <= length2
        for i in range(start[node], stop[node] if tight else 0):
            parent[i] = start[node]
        node = skip(node) if tight or node >= leaves else 2 * node
    for leaf in range(leaves, 2 * leaves if len(x) else 0):
        tight = diagonal2(half, leaf) <= length2
        node = 1
        while node:
            if start[node] >= stop[leaf]:
                break  # each pair is tried once, from its later point
            wanted = gap2(centre, half, leaf, node) <= length2
            if wanted and tight and diagonal2(half, node) <= length2:
                wanted = root(parent, start[leaf]) != root(parent, start[node])
            if wanted and node < leaves:
                node *= 2
                continue
            for i in range(start[leaf], stop[leaf] if wanted else 0):
                if outside2(x, i, centre, half, node) > length2:
                    continue
                a = root(parent, i)
                for j in range(start[node], min(stop[node], i)):
                    if parent[j] != a and distance2(x, i, x, j) <= length2:
                        b = root(parent, j)
                        a, b = min(a, b), max(a, b)
                        parent[b] = parent[j] = a
            node = skip(node)
    for i in range(len(x)):
        parent[i] = parent[parent[i]]
    return parent
