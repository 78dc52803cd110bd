"""Cubic B-splines between points and a periodic mesh. Points are in cells, with nodes at integers.

Either direction multiplies a mode by `window`, and leaks 1% of a wave of four cells into others.
"""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel


def window(n: int, *modes: np.ndarray) -> np.ndarray:
    """At the integer wavenumbers `modes` along x, y and z of an n³ mesh."""
    x, y, z = (np.sinc(m / n) ** 4 for m in modes)
    return x * y * z


@inline
def _stencil(point: np.ndarray, shape: tuple, nodes: np.ndarray, weights: np.ndarray) -> None:
    for axis in range(3):
        below = np.floor(point[axis])
        t = point[axis] - below
        s = 1 - t
        weights[axis, 0], weights[axis, 1] = s * s * s / 6, 2 / 3 - t * t * (1 - t / 2)
        weights[axis, 3], weights[axis, 2] = t * t * t / 6, 2 / 3 - s * s * (1 - s / 2)
        node = (np.int64(below) - 1) % shape[axis]
        for step in range(4):
            nodes[axis, step] = node
            node = node + 1 if node + 1 < shape[axis] else 0


@kernel
def spread(points: np.ndarray, mesh: np.ndarray) -> None:
    """Adds a unit for each point."""
    nodes, weights = np.empty((3, 4), np.uint64), np.empty((3, 4))
    for p in range(len(points)):
        _stencil(points[p], mesh.shape, nodes, weights)
        for i in range(4):
            for j in range(4):
                line = weights[0, i] * weights[1, j]
                for k in range(4):
                    mesh[nodes[0, i], nodes[1, j], nodes[2, k]] += line * weights[2, k]


@kernel
def gather(points: np.ndarray, mesh: np.ndarray) -> np.ndarray:
    """The value at each point."""
    nodes, weights = np.empty((3, 4), np.uint64), np.empty((3, 4))
    values = np.empty(len(points))
    for p in range(len(points)):
        _stencil(points[p], mesh.shape, nodes, weights)
        total = 0.0
        for i in range(4):
            for j in range(4):
                line = 0.0
                for k in range(4):
                    line += mesh[nodes[0, i], nodes[1, j], nodes[2, k]] * weights[2, k]
                total += line * weights[0, i] * weights[1, j]
        values[p] = total
    return values
