"""The points, on any rank, that lie inside spheres."""

from collections.abc import Callable, Sequence

import numpy as np

from nova_mpi.core.particles import from_fixed_point
from nova_mpi.halos.search.curve import Curve
from nova_mpi.parallel.comm import Comm

# Takes a chunk's (sphere, point, distance), and the `about` columns that `sphere` indexes.
Report = Callable[..., Sequence[np.ndarray]]


class SphereSearch:
    """Positions are fixed-point, and radii in boxes. The points stay where they are."""

    def __init__(self, comm: Comm, position: np.ndarray) -> None:
        self.comm, self.curve = comm, Curve(position)
        bounds = None
        if len(position):
            low, high = np.array([(x.min(), x.max()) for x in position.T]).T
            bounds = from_fixed_point(low / 2 + high / 2), from_fixed_point(high - low) / 2
        self.bounds = {rank: box for rank, box in enumerate(comm.allgather(bounds)) if box}

    def __call__(
        self, centres: np.ndarray, radii: np.ndarray, report: Report, *about: np.ndarray
    ) -> list[np.ndarray]:
        """The columns that `report` makes where the points are, sorted by the first: the sphere.

        The order within a sphere depends on how the points are shared out. Collective.
        """
        comm, x, touching = self.comm, from_fixed_point(centres), [np.empty(0, np.int64)]
        for middle, half in self.bounds.values():
            gap = np.maximum(np.abs((x - middle + 0.5) % 1 - 0.5) - half, 0)
            touching.append(np.flatnonzero(np.linalg.norm(gap, axis=1) <= radii * (1 + 1e-9)))
        ranks = np.repeat([0, *self.bounds], [len(rows) for rows in touching])
        rows = np.concatenate(touching)
        source = np.full(len(rows), comm.rank, np.int32)
        source, rows, centres, radii, *asked = comm.route(
            ranks, source, rows, *(column[rows] for column in (centres, radii, *about))
        )
        chunks = (report(*chunk, *asked) for chunk in self.curve.in_spheres(centres, radii))
        sphere, *found = map(np.concatenate, zip(*chunks, strict=True))
        found = comm.route(source[sphere], rows[sphere], *found)
        order = np.argsort(found[0], kind="stable")
        return [column[order] for column in found]
