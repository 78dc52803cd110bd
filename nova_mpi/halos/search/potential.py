"""The potential of an isolated set of points, for binding energies."""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import load, splat, total
from nova_mpi.halos.search.boxes import Boxes, diagonal2, skip

OPENING_ANGLE = 0.5  # a node's half-diagonal over its distance; potentials are good to about 0.5%


@inline
def _add_source(
    sources: np.ndarray, count: int, x: np.ndarray, i: int, origin: np.ndarray, mass: float
) -> int:
    for axis in range(3):
        sources[axis, count] = x[i, axis] - origin[axis]
    sources[3, count] = mass
    return count + 1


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
            elif diagonal2(half, node) < 4 * OPENING_ANGLE**2 * gap2 and not holds_target:
                count = _add_source(sources, count, barycentre, node, origin, weight[node])
            elif node < leaves:
                node *= 2
                continue
            else:
                for i in range(start[node], stop[node]):
                    count = _add_source(sources, count, x, i, origin, mass[i])
            node = skip(node)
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
