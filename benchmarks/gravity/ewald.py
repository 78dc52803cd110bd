"""Exact periodic gravity between softened particles, in double precision and without nova_mpi.

Lengths are in boxes, masses sum to 1, and ∇²φ = δ.
"""

import numpy as np
from scipy import optimize, special

_ALPHA, _MODES = 7.5, 10  # both sums have converged to 1e-7


def _by_piece(q, inner, outer, beyond):
    """Polynomials, lowest power first."""
    inner, outer = (np.polynomial.polynomial.polyval(q, terms) for terms in (inner, outer))
    return np.select([q < 1, q < 2], [inner, outer + beyond / 15], -beyond)


def spline_potential(r, h):
    q = r / h
    inner, outer = [-7 / 5, 0, 2 / 3, 0, -3 / 10, 1 / 10], [-8 / 5, 0, 4 / 3, -1, 3 / 10, -1 / 30]
    return _by_piece(q, inner, outer, 1 / np.maximum(q, 1)) / h


def spline_force(r, h):
    q = r / h
    inner, outer = [0, 4 / 3, 0, -6 / 5, 1 / 2], [0, 8 / 3, -3, 6 / 5, -1 / 6]
    return _by_piece(q, inner, outer, -1 / np.maximum(q, 1) ** 2) / h**2


def _separations(x, i):
    d = (x - x[i] + 0.5) % 1.0 - 0.5
    return d, np.maximum(np.linalg.norm(d, axis=1), 1e-12)


def adaptive_lengths(x, neighbours, least, most):
    """The h that holds so many neighbours, within the limits. `least` is each particle's own."""

    def excess(h, r):
        w = np.maximum(2 - r / h, 0) ** 3 / 4 - np.maximum(1 - r / h, 0) ** 3
        return 32 / 3 * w.sum() - neighbours

    def length(i, low):
        r = _separations(x, i)[1]
        if excess(low, r) >= 0 or excess(most, r) <= 0:
            return low if excess(low, r) >= 0 else most
        return optimize.brentq(excess, low, most, (r,), xtol=1e-15)

    return np.array([length(i, low) for i, low in enumerate(np.broadcast_to(least, len(x)))])


def _waves(x, mass):
    """Each particle's phases along each axis, the wavenumbers, and the potential's modes."""
    k = 2 * np.pi * np.arange(-_MODES, _MODES + 1)
    phases = np.exp(1j * x.T[:, :, None] * k)
    density = np.array([(phases[1].T * (mass * along)) @ phases[2] for along in phases[0].T])
    k2 = sum(np.ix_(k**2, k**2, k**2))
    k2[_MODES, _MODES, _MODES] = np.inf
    return phases, k, -density.conj() * np.exp(-k2 / (4 * _ALPHA**2)) / k2


def forces(x, mass, h, targets):
    """−∇φ at the targets, with the mean of the two softenings' forces for each pair."""
    phases, k, modes = _waves(x, mass)
    result = []
    for i in targets:
        d, r = _separations(x, i)
        screened = special.erfc(_ALPHA * r) / r**2
        screened += 2 * _ALPHA / np.pi**0.5 * np.exp(-((_ALPHA * r) ** 2)) / r
        near = r < 2 * np.maximum(h, h[i])
        soft = (spline_force(r[near], h[i]) + spline_force(r[near], h[near])) / 2
        screened[near] += soft - 1 / r[near] ** 2
        screened[r <= 1e-12] = 0
        wave = (modes * np.einsum("a,b,c->abc", *phases[:, i])).imag
        far = [(wave * along).sum() for along in np.ix_(k, k, k)]
        result.append((mass * screened / (4 * np.pi * r)) @ d + far)
    return np.array(result)


def energy(x, mass, h):
    """½ Σ_i Σ_j m_i m_j φ(r_ij, h_i), with each particle's own term."""
    phases, _, modes = _waves(x, mass)
    total = 0.0
    for i in range(len(x)):
        r = _separations(x, i)[1]
        near = mass @ (spline_potential(r, h[i]) + special.erf(_ALPHA * r) / r) / (4 * np.pi)
        far = (modes @ phases[2, i] @ phases[1, i] @ phases[0, i]).real
        total += mass[i] * (near + far + 1 / (4 * _ALPHA**2)) / 2
    return total
