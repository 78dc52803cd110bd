"""A Gaussian random field whose every mode depends only on the seed and its own wavevector."""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np

from nova_mpi.initial_conditions.lattice import slabs
from nova_mpi.parallel.fft import FFT, block_shape, mode_numbers

_GOLDEN = 0x9E3779B97F4A7C15


def _mix(state: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)


def _to_unit_interval(bits: np.ndarray) -> np.ndarray:
    return ((bits >> 12) + 0.5) * 2.0**-52


def uniform_numbers(count: int) -> np.ndarray:
    """In (0, 1). Unlike numpy's generators, it promises the same ones in every release."""
    return _to_unit_interval(_mix(np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN))


def white_noise(seed: int, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """The squared modulus, of mean 1, and the phase of the modes with integer wavevector (x, y, z).

    z is not negative. A mode and its opposite are conjugates, so the field is real. Changing this
    function would change every user's realisation.
    """
    sign = np.where((z == 0) & ((y < 0) | ((y == 0) & (x < 0))), -1, 1)
    counter = ((sign * x + (1 << 20)) << 42 | (sign * y + (1 << 20)) << 21 | z).astype(np.uint64)
    state = _mix(_mix(counter * _GOLDEN) ^ _mix(np.array([seed], np.uint64) + _GOLDEN))
    first, second = (_to_unit_interval(_mix(state + i)) for i in (0, _GOLDEN))
    return -np.log(first), 2 * pi * sign * second


class Realisation(NamedTuple):
    """δ = Σ A exp(iθ + 2πi m·q), over all integer wavevectors m, with q in boxes."""

    variance: Callable[[np.ndarray], np.ndarray]  # P / L³, as a function of |m|
    seed: int
    fixed_amplitudes: bool = False
    paired_phases: bool = False

    def modes(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and θ at m = (x, y, z), where z is not negative."""
        modulus_squared, phase = white_noise(self.seed, x, y, z)
        length = np.sqrt(x**2 + y**2 + z**2)
        power = self.variance(np.maximum(length, 1))
        amplitude = np.sqrt(power * (1 if self.fixed_amplitudes else modulus_squared))
        return amplitude * (length > 0) * (-1 if self.paired_phases else 1), phase


def overdensity_modes(fft: FFT, field: Realisation) -> np.ndarray:
    """This rank's part of the FFT of δ, sampled at the cells' centres."""
    n = fft.real.n
    all_x, y, z = mode_numbers(fft)
    modes = np.empty(block_shape(fft.mode_block), np.complex64)
    for slab in slabs(modes.shape):
        x = all_x[slab]
        amplitude, phase = field.modes(x, y, z)
        # The first site is half a cell from the corner, a distance that changes with n.
        phase += pi / n * (x + y + z)
        # A Nyquist mode is its own opposite, so it cannot take a phase or a gradient.
        held = (2 * abs(x) < n) & (2 * abs(y) < n) & (2 * z < n)
        amplitude *= held * n**3
        modes[slab].real = amplitude * np.cos(phase)
        modes[slab].imag = amplitude * np.sin(phase)
    return modes
