"""The points inside spheres."""

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.halos.search.boxes import Boxes, distance2, outside2, skip


@kernel
def _walk_spheres(boxes: Boxes, centres: np.ndarray, radii: np.ndarray, found: np.ndarray) -> int:
    """Counts the (sphere, point) pairs, and stores as many as `found` can hold."""
    x, start, stop, centre, half = boxes
    count = 0
    for sphere in range(len(radii)):
        node = 1
        while node:
            wanted = outside2(centres, sphere, centre, half, node) <= radii[sphere] ** 2
            if wanted and 2 * node < len(start):
                node *= 2
                continue
            for i in range(start[node], stop[node] if wanted else 0):
                if distance2(centres, sphere, x, i) <= radii[sphere] ** 2:
                    if count < found.shape[1]:
                        found[0, count], found[1, count] = sphere, i
                    count += 1
            node = skip(node)
    return count


def within(boxes: Boxes, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Two rows: the sphere and the point of each pair with a periodic distance ≤ the radius."""
    found = np.empty(
        (2, _walk_spheres(boxes, centres, radii, np.empty((2, 0), np.int64))), np.int64
    )
    _walk_spheres(boxes, centres, radii, found)
    return found
