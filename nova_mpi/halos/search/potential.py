"""The potential of an isolated set of points, for binding energies."""

import numpy as np

from nova_mpi.compiled.access import load_at, store_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import splat, sqrt, total
from nova_mpi.halos.search.boxes import Boxes, diagonal2, skip

OPENING_ANGLE = 0.5  # a node's half-diagonal over its distance; potentials are good to about 0.5%


@inline
def _add_points(sources: np.ndarray, count: int, points: np.ndarray, start: int, stop: int) -> int:
    for i in range(start, stop, 8):
        for row in range(4):
            store_at(sources, row, count + i - start, load_at(points, row, i))
    return count + stop - start


@inline
def _sum_at(sources: np.ndarray, count: int, own: int, softening2: float) -> float:
    """Σ m / √(r² + ε²) at one of the sources, over the others."""
    a, b, c, mass = sources[0, own], sources[1, own], sources[2, own], sources[3, own]
    sources[0, own], sources[3, own], sums = a + 1, 0, splat(0)
    for j in range(0, count, 8):
        dx, dy = load_at(sources, 0, j) - a, load_at(sources, 1, j) - b
        dz = load_at(sources, 2, j) - c
        sums = sums + load_at(sources, 3, j) / sqrt(dx * dx + dy * dy + dz * dz + softening2)
    sources[0, own], sources[3, own] = a, mass
    return total(sums)


@kernel
def potential(boxes: Boxes, mass: np.ndarray, softening: float) -> np.ndarray:
    """−Σ m / √(r² + ε²) over the other points, which are isolated, not periodic (Barnes–Hut)."""
    x, start, stop, centre, half = boxes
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
    # Rows of x, y, z and mass, with room to run eight past the end.
    points, sources = np.empty((4, len(x) + 8), np.float32), np.empty((4, len(x) + 8), np.float32)
    for i in range(len(x)):
        for axis in range(3):
            points[axis, i] = x[i, axis] - barycentre[1, axis]
        points[3, i] = mass[i]
    result, softening2 = np.empty(len(x)), np.float32(softening**2)
    for target in range(max(1, leaves // 4), max(2, leaves // 2)):  # four leaves share a list
        node, count = 1, _add_points(sources, 0, points, start[target], stop[target])
        while node:
            gap2 = 0.0
            for axis in range(3):
                apart = abs(barycentre[node, axis] - centre[target, axis])
                gap2 += max(apart - half[target, axis], 0.0) ** 2
            holds_target = start[node] <= start[target] < stop[node]
            if node == target:
                pass  # its points head the list
            elif diagonal2(half, node) < 4 * OPENING_ANGLE**2 * gap2 and not holds_target:
                for axis in range(3):
                    sources[axis, count] = barycentre[node, axis] - barycentre[1, axis]
                sources[3, count] = weight[node]
                count += 1
            elif node < leaves:
                node *= 2
                continue
            else:
                count = _add_points(sources, count, points, start[node], stop[node])
            node = skip(node)
        for row in range(4):
            store_at(sources, row, count, splat(1e9 * (row < 3)))  # far away, and of no mass
        for own in range(stop[target] - start[target]):
            result[start[target] + own] = -_sum_at(sources, count, own, softening2)
    return result
