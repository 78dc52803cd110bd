"""Lagrangian perturbation theory: x = q − ∇φ₁ + (D₂/D₁²) ∇φ₂, with lengths in boxes.

∇²φ₁ = δ, and ∇²φ₂ = Σ_{i<j} (φ₁,ii φ₁,jj − φ₁,ij²).
"""

from math import pi

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.lattice import Lattice, slabs
from nova_mpi.parallel.fft import FFT, mode_numbers


def displaced_lattice(fft: FFT, overdensity: np.ndarray, box: Box, order: int) -> Particles:
    """`overdensity` is this rank's part of the FFT of the linear δ at `box.a`. Collective."""
    terms = [(overdensity, -1.0, box.cosmology.growth_rate(box.a))]
    if order == 2:
        # The fits of Bouchet et al. (1995) for D₂/D₁² and dln D₂ / dln a.
        omega = box.cosmology.omega_matter_at(box.a)
        source = fft.forward(_second_order_source(fft, overdensity))
        terms.append((source, -3 / 7 * omega ** (-1 / 143), 2 * omega ** (6 / 11)))
    lattice = Lattice(fft.real.n, fft.real.block, box)
    for source, weight, growth_rate in terms:
        for axis in range(3):
            lattice.displace(axis, _derivative(fft, source, (axis,), weight), growth_rate)
    return lattice.particles()


def _derivative(
    fft: FFT, source: np.ndarray, axes: tuple[int, ...], weight: float = 1.0
) -> np.ndarray:
    """A derivative of `weight` φ in real space, where ∇²φ has the modes `source`."""
    n = fft.real.n
    x, y, z = mode_numbers(fft)
    modes = np.empty_like(source)
    for slab in slabs(source.shape):
        m = x[slab], y, z
        factor = -weight * (2 * pi) ** (len(axes) - 2) / np.maximum(m[0] ** 2 + y**2 + z**2, 1)
        for axis in axes:
            factor *= m[axis] * (2 * abs(m[axis]) < n)
        modes[slab] = source[slab] * factor.astype(np.float32) * 1j ** len(axes)
    return fft.backward(modes)


def _second_order_source(fft: FFT, overdensity: np.ndarray) -> np.ndarray:
    xx, yy = (_derivative(fft, overdensity, (axis, axis)) for axis in (0, 1))
    source = xx * yy
    xx += yy
    del yy
    source += xx * _derivative(fft, overdensity, (2, 2))
    del xx
    for axes in ((0, 1), (0, 2), (1, 2)):
        source -= _derivative(fft, overdensity, axes) ** 2
    return source
