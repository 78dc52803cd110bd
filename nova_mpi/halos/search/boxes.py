"""Nested bounding boxes over points in Hilbert order, which every search walks.

Node i has the children 2i and 2i + 1, each with half of its points. The periodic side is 1.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel

LEAF_SIZE = 16


class Boxes(NamedTuple):
    x: np.ndarray  # (n, 3) float64
    start: np.ndarray  # each node holds the points from start to stop
    stop: np.ndarray
    centre: np.ndarray  # of each node's bounding box
    half: np.ndarray  # its half-widths


@kernel
def nest_boxes(x: np.ndarray) -> Boxes:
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
    return Boxes(x, start, stop, centre, half)


@inline
def skip(node: int) -> int:
    """The node that follows all of this one's descendants, or 0 at the end of the walk."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inline
def periodic(difference: float) -> float:
    return min(abs(difference), 1 - abs(difference))


@inline
def distance2(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    r2 = 0.0
    for axis in range(3):
        r2 += periodic(a[i, axis] - b[j, axis]) ** 2
    return r2


@inline
def diagonal2(half: np.ndarray, node: int) -> float:
    return 4 * (half[node, 0] ** 2 + half[node, 1] ** 2 + half[node, 2] ** 2)


@inline
def gap2(centre: np.ndarray, half: np.ndarray, one: int, other: int) -> float:
    """The least squared periodic distance between two nodes' boxes."""
    r2 = 0.0
    for axis in range(3):
        apart = periodic(centre[one, axis] - centre[other, axis])
        r2 += max(apart - half[one, axis] - half[other, axis], 0.0) ** 2
    return r2


@inline
def outside2(x: np.ndarray, i: int, centre: np.ndarray, half: np.ndarray, node: int) -> float:
    """The squared periodic distance from a point to a node's box."""
    r2 = 0.0
    for axis in range(3):
        r2 += max(periodic(x[i, axis] - centre[node, axis]) - half[node, axis], 0.0) ** 2
    return r2
