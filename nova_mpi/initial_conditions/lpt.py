"""Lagrangian perturbation theory, with lengths in boxes and growth factors over powers of D₁:

    x = q − ∇φ₁ + D₂ ∇φ₂ − D_triple ∇φ₃ − D_mixed ∇χ₃ + D_transverse ∇×A₃

∇²φ₁ = δ                  ∇²φ₂ = μ(φ₁, φ₁)          μ(φ, χ) = ½ Σ (φ,ii χ,jj − φ,ij χ,ij)
∇²φ₃ = det φ₁,ij          ∇²χ₃ = μ(φ₁, φ₂)          ∇²A₃ = Σ ∇φ₁,i × ∇φ₂,i
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from math import pi
from typing import NamedTuple, Protocol

import numpy as np

from nova_mpi.core.cosmology import Growth
from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.lattice import Lattice, slabs
from nova_mpi.parallel.fft import FFT, mode_numbers

Axes = tuple[int, ...]
PAIRS: tuple[Axes, ...] = tuple(combinations_with_replacement(range(3), 2))
_CYCLES = (0, 1, 2), (1, 2, 0), (2, 0, 1)
_GRADIENT = (0, 0, 1), (1, 1, 1), (2, 2, 1)


class Load(Protocol):
    """Unperturbed particles, which take displacements that are sampled on a lattice."""

    def displace(self, axis: int, displacement: np.ndarray, growth_rate: float) -> None: ...

    def particles(self) -> Particles: ...


class _Term(NamedTuple):
    source: np.ndarray  # the modes of ∇²φ
    weight: float
    rate: float
    # Each is the axis of the displacement, that of φ's derivative, and a sign.
    parts: tuple[tuple[int, int, int], ...] = _GRADIENT


def displaced_lattice(
    fft: FFT, overdensity: np.ndarray, box: Box, order: int, load: Load | None = None
) -> Particles:
    """`overdensity` is this rank's part of the FFT of the linear δ at `box.a`. Collective.

    The `load` is by default the lattice itself.
    """
    terms = [_Term(overdensity, -1.0, box.cosmology.growth_rate(box.a))]
    if order > 1:
        source = second_order_source(lambda axes: derivative(fft, overdensity, axes))
        terms.append(_Term(fft.forward(source), *second_order_growth(box)))
        del source
    if order > 2:
        terms += _third_order(fft, overdensity, terms[1].source, box)
    load = load or Lattice(fft.real.n, fft.real.block, box)
    for source, weight, rate, parts in terms:
        for axis, along, sign in parts:
            load.displace(axis, derivative(fft, source, (along,), sign * weight), rate)
    return load.particles()


def derivative(fft: FFT, source: np.ndarray, axes: Axes, weight: float = 1.0) -> np.ndarray:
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


def second_order_growth(box: Box) -> Growth:
    """D₂/D₁², and the rate of D₂."""
    cosmology = box.cosmology
    if cosmology.is_plain:
        # The fits of Bouchet et al. (1995). Changing them would change every user's start.
        omega = cosmology.omega_matter_at(box.a)
        return Growth(-3 / 7 * omega ** (-1 / 143), 2 * omega ** (6 / 11))
    first, second = cosmology.lagrangian_growth(box.a)[:2]
    return Growth(second.factor / first.factor**2, second.rate)


def second_order_source(tide: Callable[[Axes], np.ndarray]) -> np.ndarray:
    """μ(φ₁, φ₁), where `tide((i, j))` is φ₁,ij. It holds few of those at once."""
    xx, yy = tide((0, 0)), tide((1, 1))
    source = xx * yy
    xx = xx + yy
    del yy
    source += xx * tide((2, 2))
    del xx
    for axes in ((0, 1), (0, 2), (1, 2)):
        source -= tide(axes) ** 2
    return source


def _third_order(fft: FFT, first: np.ndarray, second: np.ndarray, box: Box) -> Iterator[_Term]:
    """`first` and `second` are the modes of ∇²φ₁ and ∇²φ₂."""
    linear, _, triple, mixed, transverse = box.cosmology.lagrangian_growth(box.a)
    scale = linear.factor**-3
    u, v = _tides(fft, first), _tides(fft, second)

    source = sum(u[0, i] * (u[1, j] * u[2, k] - u[1, k] * u[2, j]) for i, j, k in _CYCLES)
    yield _Term(fft.forward(np.asarray(source)), -scale * triple.factor, triple.rate)

    source = sum(u[i, i] * (v[j, j] + v[k, k]) / 2 - u[j, k] * v[j, k] for i, j, k in _CYCLES)
    yield _Term(fft.forward(np.asarray(source)), -scale * mixed.factor, mixed.rate)

    weight = scale * transverse.factor
    for _, j, k in _CYCLES:
        source = sum(u[m, j] * v[m, k] - u[m, k] * v[m, j] for m in range(3))
        curl = (j, k, 1), (k, j, -1)  # the two components of ∇×A to which A's third one adds
        yield _Term(fft.forward(np.asarray(source)), weight, transverse.rate, curl)


def _tides(fft: FFT, source: np.ndarray) -> dict[Axes, np.ndarray]:
    """φ,ij by (i, j), in either order."""
    tides = {axes: derivative(fft, source, axes) for axes in PAIRS}
    return tides | {axes[::-1]: field for axes, field in tides.items()}
