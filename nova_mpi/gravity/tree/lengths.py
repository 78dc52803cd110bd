"""Softening lengths that follow the neighbours: (32/3) Σ_j w(r_ij / h_i) is held constant.

Then h_i depends on the positions, and the gradient of E = ½ Σ_i Σ_j m_i m_j φ(r_ij, h_i) has a
further term, with the factor ψ_i = m_i Σ_j m_j ∂φ/∂h_i / Σ_j q w′(q). For equal masses this is
Price and Monaghan's term in ζ/Ω. It is 0 where h is held at a limit.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load_at, store_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import above, count_lanes, packed, splat, sqrt, total, where
from nova_mpi.gravity.tree.columns import SUPPORT, WEIGHT
from nova_mpi.gravity.tree.octree import FAR, Octree
from nova_mpi.gravity.tree.pair import potential_by_length, weight
from nova_mpi.gravity.tree.walk import Groups, Lists, Opening, gather, separation
from nova_mpi.refinement.anisotropy import inertia_ratio

_MARGIN = 1.15  # by which the search for neighbours exceeds the last support
_CONVERGED = 2e-4  # a change so small leaves Newton's method at the limit of rounding
_MOST_ROUNDS = 80
_DISTANCE, _MASS = range(2)  # the rows of `Lists.near`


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
    points, sources, near = tree.points, lists.sources, lists.near
    answers = np.zeros((len(groups.targets), 2), np.float32)
    moments = np.empty((1, 3, 3))
    wanted, every_particle = adapting.neighbours * 3 / 32, Opening(0.0, 0.0, 0.0)
    for group in range(len(groups.cells)):
        first, cell = groups.edges[group], groups.cells[group]
        targets = groups.targets[first : groups.edges[group + 1]]
        reach, size = 0.0, 0
        widest = max([points[SUPPORT, i] for i in targets])
        for k, i in enumerate(targets):
            support, least = points[SUPPORT, i], own_least(adapting.least, points[WEIGHT, i])
            low, high, radius, found = 0.0, np.inf, 0.0, 0
            for _ in range(_MOST_ROUNDS):
                if support > reach:
                    reach = min(_MARGIN * max(support, widest), 1.0)
                    size = gather(tree, cell, targets, reach, every_particle, lists)
                if not radius / 2 < support <= radius:
                    radius = min(_MARGIN * support, reach)
                    found = _list_near(points, i, sources, size, radius, near)
                count, slope = _count(near, found, support)
                low, high = (low, support) if count > wanted else (support, high)
                better = support * min(max(1 + (wanted - count) / max(slope, 1e-9), 0.5), 1.5)
                if not low <= better <= high:
                    better = (low + high) / 2
                better = min(max(better, least), 1.0)
                change, support = abs(better / support - 1), better
                if change < _CONVERGED:
                    break

            if adapting.conservative and least < support < 1:
                by_length = points[WEIGHT, i] * _energy_by_length(near, found, support)
                answers[first + k, 1] = -by_length / _count(near, found, support)[1]
            if adapting.eta and support < points[SUPPORT, i]:
                _covariance(points, i, sources, size, support, moments[0])
                if not inertia_ratio(moments)[0] < adapting.eta:
                    support = points[SUPPORT, i]
            answers[first + k, 0] = support
    return answers


@inline
def _list_near(
    points: np.ndarray, i: int, sources: np.ndarray, size: int, radius: float, near: np.ndarray
) -> int:
    """Lists those of a group's sources that are near one target. Returns their number."""
    found = 0
    for j in range(0, size, 8):
        dx, dy, dz = separation(sources, j, points, i)
        r2 = dx * dx + dy * dy + dz * dz
        inside = above(radius * radius, r2)
        store_at(near, _DISTANCE, found, packed(r2, inside))
        store_at(near, _MASS, found, packed(load_at(sources, WEIGHT, j), inside))
        found += count_lanes(inside)
    store_at(near, _DISTANCE, found, splat(FAR))
    store_at(near, _MASS, found, splat(0.0))
    for j in range(0, found, 8):
        store_at(near, _DISTANCE, j, sqrt(load_at(near, _DISTANCE, j)))
    return found


@inline
def _count(near: np.ndarray, size: int, support: float) -> tuple[float, float]:
    """Σ w, and its derivative by ln h."""
    count = slope = splat(0.0)
    for j in range(0, size, 8):
        q = load_at(near, _DISTANCE, j) * (2 / support)
        w, fall = weight(q)
        count, slope = count + w, slope + q * fall
    return total(count), total(slope)


@inline
def _energy_by_length(near: np.ndarray, size: int, support: float) -> float:
    """Σ m ∂φ/∂h."""
    terms, over_h = splat(0.0), 2 / support
    for j in range(0, size, 8):
        q = load_at(near, _DISTANCE, j) * over_h
        terms = terms + load_at(near, _MASS, j) * potential_by_length(q)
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
