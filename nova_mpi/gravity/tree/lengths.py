"""Softening lengths that follow the neighbours: (32/3) Σ_j w(r_ij / h_i) is held constant.

Then h_i depends on the positions, and the gradient of E = ½ Σ_i Σ_j m_i m_j φ(r_ij, h_i) has a
further term, with the factor ψ_i = m_i Σ_j m_j ∂φ/∂h_i / Σ_j q w′(q). For equal masses this is
Price and Monaghan's term in ζ/Ω. It is 0 where h is held at a limit.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import above, load_at, splat, store_at, total, where
from nova_mpi.gravity.tree.columns import SUPPORT, WEIGHT
from nova_mpi.gravity.tree.octree import Octree
from nova_mpi.gravity.tree.pair import potential_by_length, weight
from nova_mpi.gravity.tree.walk import Groups, Lists, Opening, distances, gather, separation
from nova_mpi.refinement.anisotropy import inertia_ratio

_MARGIN = 1.15  # by which the search for neighbours exceeds the last support
_CONVERGED = 2e-4  # a change so small leaves Newton's method at the limit of rounding
_MOST_ROUNDS = 80


class Adapting(NamedTuple):
    neighbours: float
    least: float  # support, for a particle of the mean mass
    conservative: bool
    eta: float  # a support shrinks only if its neighbours' λmax/λmin is below this; 0 for no test


@inline
def own_least(support: float, mass: float) -> float:
    """A particle's own mean spacing goes as the cube root of its mass."""
    return min(support * mass ** (1 / 3), 1.0) if mass != 1 else support


@kernel
def least_supports(support: float, mass: np.ndarray) -> np.ndarray:
    return np.array([own_least(support, m) for m in mass])


@kernel
def adapt(tree: Octree, groups: Groups, adapting: Adapting, lists: Lists) -> np.ndarray:
    """The new support and the factor ψ of each target."""
    points, sources = tree.points, lists.sources
    answers = np.zeros((len(groups.targets), 2), np.float32)
    r, moments = np.empty((1, sources.shape[1]), np.float32), np.empty((1, 3, 3))
    wanted, every_particle = adapting.neighbours * 3 / 32, Opening(0.0, 0.0, 0.0)
    for group in range(len(groups.cells)):
        first, cell = groups.edges[group], groups.cells[group]
        targets = groups.targets[first : groups.edges[group + 1]]
        reach, size = 0.0, 0
        widest = max([points[SUPPORT, i] for i in targets])
        for k, i in enumerate(targets):
            support, least = (
                points[SUPPORT, i],
                own_least(adapting.least, points[WEIGHT, i]),
            )
            low, high, measured = 0.0, np.inf, False
            for _ in range(_MOST_ROUNDS):
                if support > reach:
                    reach, measured = min(_MARGIN * max(support, widest), 1.0), False
                    size = gather(tree, cell, targets, reach, every_particle, lists)
                for j in range(0, 0 if measured else size, 8):
                    store_at(r, 0, j, distances(sources, j, points, i)[1])
                count, slope = _count(r, size, support)
                low, high = (low, support) if count > wanted else (support, high)
                better = support * min(max(1 + (wanted - count) / max(slope, 1e-9), 0.5), 1.5)
                if not low <= better <= high:
                    better = (low + high) / 2
                better = min(max(better, least), 1.0)
                change, support, measured = abs(better / support - 1), better, True
                if change < _CONVERGED:
                    break

            if adapting.conservative and least < support < 1:
                by_length = _energy_by_length(r, sources, size, support)
                answers[first + k, 1] = -points[WEIGHT, i] * by_length / _count(r, size, support)[1]
            if adapting.eta and support < points[SUPPORT, i]:
                _covariance(points, i, sources, size, support, moments[0])
                if not inertia_ratio(moments)[0] < adapting.eta:
                    support = points[SUPPORT, i]
            answers[first + k, 0] = support
    return answers


@inline
def _count(r: np.ndarray, size: int, support: float) -> tuple[float, float]:
    """Σ w, and its derivative by ln h."""
    count = slope = splat(0.0)
    for j in range(0, size, 8):
        q = load_at(r, 0, j) * (2 / support)
        w, fall = weight(q)
        count, slope = count + w, slope + q * fall
    return total(count), total(slope)


@inline
def _energy_by_length(r: np.ndarray, sources: np.ndarray, size: int, support: float) -> float:
    """Σ m ∂φ/∂h."""
    terms, over_h = splat(0.0), 2 / support
    for j in range(0, size, 8):
        terms = terms + load_at(sources, WEIGHT, j) * potential_by_length(load_at(r, 0, j) * over_h)
    return total(terms) * over_h**2


@inline
def _covariance(
    points: np.ndarray, i: int, sources: np.ndarray, size: int, support: float, out: np.ndarray
) -> None:
    """Of the positions within the support, in units of it, about their centre of mass."""
    mass = x = y = z = xx = xy = xz = yy = yz = zz = splat(0.0)
    for j in range(0, size, 8):
        dx, dy, dz = separation(sources, j, points, i)
        inside = above(support * support, dx * dx + dy * dy + dz * dz)
        m = where(inside, load_at(sources, WEIGHT, j), 0.0)
        mx, my, mz = m * dx, m * dy, m * dz
        mass, x, y, z = mass + m, x + mx, y + my, z + mz
        xx, xy, xz = xx + mx * dx, xy + mx * dy, xz + mx * dz
        yy, yz, zz = yy + my * dy, yz + my * dz, zz + mz * dz
    whole, first = total(mass), (total(x), total(y), total(z))
    second = (
        (total(xx), total(xy), total(xz)),
        (total(xy), total(yy), total(yz)),
        (total(xz), total(yz), total(zz)),
    )
    for a in range(3):
        for b in range(3):
            out[a, b] = (second[a][b] - first[a] * first[b] / whole) / (whole * support**2)
