"""The force between two particles, and its split into a long and a short range.

Lengths are in units of the reach, beyond which the FFT gives the whole force. Its part is the pull
of a cloud of radius 1 whose density is a polynomial in r². So what is left for the tree differs
from nova_mpi.compiled.lanes import Vector
from Newton's law by a polynomial, and ends exactly at r = 1.

The softening is the cubic spline of support 2h. With q = r/h, its density is w(q) / πh³ and its
potential p(q) / h. A "pull" is the force over r. The functions work on eight pairs at once.
"""

from math import comb, prod

import numpy as np
from scipy.special import spherical_jn

from nova_mpi.compiled.jit import inline
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.simd import above, maximum, splat, where

# By n, the share of the cloud's mass whose density is ∝ (1 − r²)ⁿ. These are a least-squares fit
# for the least error of the FFT's force, which is a quarter of that with n = 2 alone.
_SHARES = {1: 0.26, 2: -0.226, 3: 0.966}
CLOUD_MEAN_SQUARE = sum(share * 3 / (2 * n + 5) for n, share in _SHARES.items())  # of its radius


def cloud_transform(k: np.ndarray) -> np.ndarray:
    """For k > 0."""
    parts = [
        share * prod(range(1, 2 * n + 4, 2)) * spherical_jn(n + 1, k) / k ** (n + 1)
        for n, share in _SHARES.items()
    ]
    return np.sum(parts, axis=0)


def _cloud_series() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Its pull and its potential, in powers of r²."""
    pull = np.zeros(max(_SHARES) + 1)
    for n, share in _SHARES.items():
        terms = np.array([(-1) ** j * comb(n, j) / (2 * j + 3) for j in range(n + 1)])
        pull[: n + 1] += share * terms / terms.sum()
    rise = pull / np.arange(2, 2 * len(pull) + 1, 2)
    return tuple(pull.tolist()), (-1 - float(rise.sum()), *rise.tolist())


_PULL, _POTENTIAL = _cloud_series()


@inline
def cloud_pull(r2: Vector) -> Vector:
    return _PULL[0] + r2 * _PULL[1] + r2 * r2 * (_PULL[2] + r2 * _PULL[3])


@inline
def cloud_potential(r2: Vector) -> Vector:
    a, b, c, d, e = _POTENTIAL
    return a + r2 * (b + r2 * (c + r2 * (d + r2 * e)))


@inline
def _by_piece(q: Vector, inner: Vector, outer: Vector, beyond: Vector) -> Vector:
    return where(above(1.0, q), inner, where(above(2.0, q), outer, beyond))


@inline
def spline_pull(r: Vector, over_r3: Vector, over_h: Vector) -> Vector:
    q, over_h3 = r * over_h, over_h * over_h * over_h
    inner = 4 / 3 + q * q * (-6 / 5 + q * 0.5)
    outer = 8 / 3 + q * (-3.0 + q * (6 / 5 - q * (1 / 6)))
    return _by_piece(q, inner * over_h3, outer * over_h3 - over_r3 * (1 / 15), over_r3)


@inline
def spline_potential(r: Vector, over_r: Vector, over_h: Vector) -> Vector:
    q = r * over_h
    q2 = q * q
    inner = -7 / 5 + q2 * (2 / 3 + q2 * (-3 / 10 + q * (1 / 10)))
    outer = -8 / 5 + q2 * (4 / 3 + q * (-1.0 + q * (3 / 10 - q * (1 / 30))))
    return _by_piece(q, inner * over_h, outer * over_h + over_r * (1 / 15), 0.0 - over_r)


@inline
def potential_by_length(q: Vector) -> Vector:
    """h² ∂φ/∂h = −(p + q p′)."""
    q2 = q * q
    inner = 7 / 5 + q2 * (-2.0 + q2 * (3 / 2 - q * (3 / 5)))
    outer = 8 / 5 + q2 * (-4.0 + q * (4.0 + q * (-3 / 2 + q * (1 / 5))))
    return _by_piece(q, inner, outer, splat(0.0))


@inline
def weight(q: Vector) -> tuple[Vector, Vector]:
    """w and −w′."""
    outer, inner = maximum(2.0 - q, splat(0.0)), maximum(1.0 - q, splat(0.0))
    outer2, inner2 = 0.25 * outer * outer, inner * inner
    return outer2 * outer - inner2 * inner, 3.0 * (outer2 - inner2)
