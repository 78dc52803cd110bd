"""Testing a file's velocities against its positions, since few headers say what they hold.

While a wave is linear, its density grows as dδ/dt = H f δ, and continuity gives that rate from the
velocities: dδ_k/dt = −i k·j_k. Sums over particles give both sides for the box's longest waves,
with no need to know the lattice or glass that the particles left.
"""

from math import isclose, pi, sqrt

import numpy as np

from nova_mpi.core.particles import POSITION_BITS, Box, Particles

_HARMONICS = np.array([[1], [2]])  # along each axis
_LINEAR = 0.05  # the rms δ_k below which the test is sharp
_TOLERANCE = {True: 1.25, False: 4.0}  # by whether the waves are linear
_CORRELATED = 0.9  # below this the density is noise, as for particles placed at random
_FASTEST = 2e4  # km/s rms; the largest clusters have a tenth of it


class Waves:
    """`sums` add up over chunks and ranks."""

    def __init__(self) -> None:
        self.sums = np.zeros(2 * 3 * len(_HARMONICS) * 2 + 1)

    def add(self, particles: Particles) -> None:
        mass = np.float32(1) if particles.equal_masses else particles.mass[:, 0]
        waves = self.sums[:-1].reshape(2, 3, len(_HARMONICS), 2)  # δ or j; axis; k; cos or sin
        for axis in range(3):
            x = particles.position[:, axis].astype(np.float32)
            phase = np.float32(2 * pi / 2**POSITION_BITS * _HARMONICS) * x
            for part, wave in enumerate((np.cos(phase) * mass, np.sin(phase) * mass)):
                waves[0, axis, :, part] += wave.sum(axis=1, dtype=np.float64)
                flux = wave * particles.momentum[:, axis]
                waves[1, axis, :, part] += flux.sum(axis=1, dtype=np.float64)
        self.sums[-1] += np.square(particles.momentum, dtype=np.float64).sum()


def doubt(sums: np.ndarray, box: Box) -> str | None:
    """What is wrong with the velocities, if anything is."""
    density, flux = (sums[:-1] / box.particle_count).view(complex).reshape(2, 3, -1)
    cosmology, speed = box.cosmology, sqrt(sums[-1] / box.particle_count) * box.velocity_unit
    if not cosmology.expands_until(box.a):
        return None
    rate = box.a**2 * cosmology.hubble(box.a) * cosmology.growth_rate(box.a)
    implied = 2j * pi * _HARMONICS.T * flux / rate
    size, implied_size = np.linalg.norm(density), np.linalg.norm(implied)
    is_linear = bool(size < _LINEAR * sqrt(density.size))
    if speed == 0:
        return "the velocities are all zero" if is_linear else None
    overlap = np.vdot(density, implied).real
    if abs(overlap) > _CORRELATED * size * implied_size:
        ratio = overlap / size**2
        if not 1 / _TOLERANCE[is_linear] < ratio < _TOLERANCE[is_linear]:
            found = f"the velocities are {ratio:.3g} times those of the positions' growing mode"
            return found + _advice(ratio, box.a)
    elif speed > _FASTEST:
        return f"the velocities are {speed:.3g} km/s, rms. Check initial_conditions.velocity_unit"
    return None


def _advice(ratio: float, a: float) -> str:
    keys = [
        [unit, convention]
        for scale, unit in ((1, ""), (1e3, "velocity_unit = 1e-3"), (1e5, "velocity_unit = 1e-5"))
        for power, convention in (
            (0.0, ""),
            (0.5, 'velocity_convention = "peculiar"'),
            (-0.5, 'velocity_convention = "gadget"'),
        )
        if isclose(ratio, scale * a**power, rel_tol=0.15)
    ]
    if not keys:
        return ". Check initial_conditions.velocity_unit and velocity_convention"
    return ". They would fit with initial_conditions." + " and ".join(filter(None, keys[0]))
