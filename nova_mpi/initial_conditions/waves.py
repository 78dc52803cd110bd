"""The plane wave with a perturbed phase of Valinia et al. (1997). With ε = 0 it is the pancake.

φ = φ̄ cos θ, where θ = k_p [x + ε (k_p / k_a²) cos(k_a y)], and the displacement is −D ∇φ.
Lengths are in boxes. The wave collapses onto x = 1/2.
"""

from math import pi

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.lattice import Lattice
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import RealLayout

K_P, K_A = 2 * pi, 4 * pi


def plane_wave(comm: Comm, n: int, box: Box, a_cross: float, epsilon: float) -> Particles:
    """This rank's particles, in the Zel'dovich approximation."""
    lattice = Lattice(n, RealLayout(comm, n).block, box)
    x, y, _ = lattice.sites
    growth = box.cosmology.growth
    amplitude = growth(box.a) / growth(a_cross) / _largest_compression(epsilon)
    shift, slope, _ = _perturbation(y, epsilon)
    wave = amplitude * np.sin(K_P * x + shift)
    for axis, gradient in enumerate((K_P, slope)):
        lattice.displace(axis, wave * gradient, box.cosmology.growth_rate(box.a))
    return lattice.particles()


def _perturbation(y: np.ndarray, epsilon: float) -> tuple[np.ndarray, ...]:
    """θ − k_p x, and its first two derivatives along y."""
    size = epsilon * (K_P / K_A) ** 2
    shift = size * np.cos(K_A * y)
    return shift, -size * K_A * np.sin(K_A * y), -(K_A**2) * shift


def _largest_compression(epsilon: float) -> float:
    """The largest eigenvalue of ∇∇ cos θ in the box. Shells first cross when D φ̄ times it is 1."""
    theta, y = np.ix_(np.linspace(pi / 2, 3 * pi / 2, 513), np.linspace(0, pi / K_A, 257))
    _, slope, curvature = _perturbation(y, epsilon)
    xx, xy = -np.cos(theta) * K_P**2, -np.cos(theta) * K_P * slope
    yy = -np.cos(theta) * slope**2 - np.sin(theta) * curvature
    return float(((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)).max())
