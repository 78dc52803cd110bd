"""The particles of nested lattices, displaced to first or second order. Lengths are in boxes.

Each level gets the modes that its lattice would have in a uniform run. The second order is built
from coarse to fine: a level solves on its patch for the part of its source that the coarser levels
have not accounted for. That part is mostly short waves, whose pull does not reach far.
"""

from collections.abc import Sequence
from math import pi

import numpy as np

from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.initial_conditions import lpt
from nova_mpi.initial_conditions.lattice import momentum_of_displacement, site_ids
from nova_mpi.initial_conditions.zoom.bands import Band, add_derivatives, stored_band
from nova_mpi.initial_conditions.zoom.region import MARGIN, Nest, Patch
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import PencilFFT, block_shape

_GRADIENT: tuple[lpt.Axes, ...] = (0,), (1,), (2,)


def nested_particles(
    comm: Comm, nest: Nest, bands: Sequence[Band], box: Box, order: int
) -> Particles:
    """This rank's share. `bands` holds the modes of δ that are new on each level. Collective."""
    shares = []
    corrections: list[Band] = []
    for number in range(len(nest.sides)):
        level = _Level(comm, nest, number, box)
        first = level.derivatives(bands[: number + 1], _GRADIENT + lpt.PAIRS * (order > 1))
        level.displace(
            [first.pop(axes) for axes in _GRADIENT], -1, box.cosmology.growth_rate(box.a)
        )
        if order > 1:
            source = lpt.second_order_source(first.pop)
            corrections.append(level.add_second_order(source, corrections))
        shares.append(level.particles)
    return Particles(*map(np.concatenate, zip(*shares, strict=True)))


def peak_memory(nest: Nest, reaches: Sequence[int]) -> int:
    """Bytes over all ranks, without the particles. `reaches` are those of the levels' bands."""
    kept = peak = 0
    for level in range(len(nest.sides)):
        width = nest.patch(level).width
        planes = max(width // 2, *reaches[: level + 1]) + 1
        # Nine derivatives, and six that are summed along two axes with a copy or two in transit.
        peak = max(peak, kept + width**2 * (9 * 4 * width + 8 * 8 * planes))
        kept += 4 * width**3
    return peak


class _Level:
    """This rank's pencil of a level's patch, and the particles in it."""

    def __init__(self, comm: Comm, nest: Nest, number: int, box: Box) -> None:
        self._comm, self._box = comm, box
        self._patch = patch = nest.patch(number)
        self._fft = PencilFFT(comm, patch.width)
        block = self._fft.real.block
        self._shape = block_shape(block)
        cells = [c + np.arange(a.start, a.stop) for c, a in zip(patch.corner, block, strict=True)]
        self._has_particle = nest.has_particle(number, *np.ix_(*cells))
        index = [
            along[places] % patch.side
            for along, places in zip(cells, self._has_particle.nonzero(), strict=True)
        ]
        position = np.stack([to_fixed_point((i + 0.5) / patch.side) for i in index], axis=1)
        finest = nest.sides[-1]
        ids = site_ids(finest, *(i * (finest // patch.side) for i in index))
        mass = np.full(len(ids), box.particle_count / patch.side**3, np.float32)
        self.particles = Particles.create(position, np.zeros(position.shape, "f4"), ids, mass)

    def derivatives(
        self, bands: Sequence[Band], wanted: Sequence[lpt.Axes]
    ) -> dict[lpt.Axes, np.ndarray]:
        sums = {axes: np.zeros(self._shape, np.float32) for axes in wanted}
        for band in bands:
            add_derivatives(self._comm, band, self._patch, sums)
        return sums

    def displace(self, gradient: Sequence[np.ndarray], weight: float, growth_rate: float) -> None:
        momentum = momentum_of_displacement(self._box, growth_rate)
        for axis, field in enumerate(gradient):
            displacement = weight * field[self._has_particle]
            self.particles.position[:, axis] += to_fixed_point(displacement)
            self.particles.momentum[:, axis] += momentum * displacement

    def add_second_order(self, source: np.ndarray, coarser: Sequence[Band]) -> Band:
        """`coarser` holds the other levels' parts of φ₂. Returns this one's."""
        fft, patch = self._fft, self._patch
        known = np.zeros_like(source)
        gradient = [np.zeros_like(source) for _ in _GRADIENT]
        sums = dict(zip(_GRADIENT, gradient, strict=True)) | {(i, i): known for i in range(3)}
        for band in coarser:
            add_derivatives(self._comm, band, patch, sums)
        source -= known
        for weights in np.ix_(*(_taper(patch)[axis] for axis in fft.real.block)):
            source *= weights
        modes = fft.forward(source)
        for axes, field in zip(_GRADIENT, gradient, strict=True):
            field += lpt.derivative(fft, modes, axes, patch.width / patch.side)
        self.displace(gradient, *lpt.second_order_growth(self._box))
        return stored_band(fft, modes, patch)


def _taper(patch: Patch) -> np.ndarray:
    """It falls to 0 in the outer half of the margin, so that the patch can be taken as periodic."""
    if patch.width == patch.side:
        return np.ones(patch.width, np.float32)
    cell = np.arange(patch.width) + 0.5
    inward = np.minimum(cell, patch.width - cell) / (MARGIN / 2)
    return (np.sin(pi / 2 * np.minimum(inward, 1)) ** 2).astype(np.float32)
