"""Particles displaced from the centres of a cubic lattice's cells."""

from collections.abc import Iterator

import numpy as np

from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.parallel.fft import Block, block_shape

CHUNK = 1 << 16  # values in the double-precision temporaries


def slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cuts the first axis of an array into pieces that stay in the cache."""
    step = max(1, CHUNK // max(1, shape[1] * shape[2]))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def momentum_of_displacement(box: Box, growth_rate: float) -> float:
    """For each box of a displacement that grows as a^growth_rate."""
    return box.a**2 * box.cosmology.hubble(box.a) * growth_rate


def site_ids(n: int, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
    return (i * n + j) * n + (k + 1)


def lattice_sites(n: int, ids: np.ndarray) -> np.ndarray:
    """The fixed-point positions of the sites with these IDs."""
    index = np.unravel_index(ids.astype(np.int64) - 1, (n, n, n))
    return to_fixed_point((np.stack(index, axis=1) + 0.5) / n)


class Lattice:
    """One rank's block of an n³ lattice."""

    def __init__(self, n: int, block: Block, box: Box) -> None:
        self.n, self.box, self.shape = n, box, block_shape(block)
        self._indices = np.ix_(*(np.arange(n, dtype=np.uint64)[axis] for axis in block))
        self.sites = [(index + 0.5) / n for index in self._indices]  # in boxes; they broadcast
        self._position = np.empty((*self.shape, 3), np.uint32)
        self._momentum = np.zeros((*self.shape, 3), np.float32)
        for axis, site in enumerate(self.sites):
            self._position[..., axis] = to_fixed_point(site)

    def displace(self, axis: int, displacement: np.ndarray, growth_rate: float) -> None:
        """Adds a displacement, in boxes, that grows as a^growth_rate."""
        momentum = momentum_of_displacement(self.box, growth_rate)
        displacement = np.broadcast_to(displacement, self.shape)
        for slab in slabs(self.shape):
            self._position[slab, ..., axis] += to_fixed_point(displacement[slab])
            self._momentum[slab, ..., axis] += momentum * displacement[slab]

    def particles(self) -> Particles:
        ids = site_ids(self.n, *self._indices)
        return Particles.create(
            self._position.reshape(-1, 3), self._momentum.reshape(-1, 3), ids.ravel()
        )
