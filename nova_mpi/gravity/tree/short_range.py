"""The short-range force, summed over each group's list of sources.

With G = 1, and ψ the factor that lengths.py finds for the conservative softening,

    a_i = ½ Σ_j [m_j (φ′(h_i) + φ′(h_j)) + (ψ_i w′(q_i) + ψ_j w′(q_j)) / m_i] (x_j − x_i) / r,

less the part that the FFT gives.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load_at
from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import above, maximum, splat, total, where
from nova_mpi.gravity.tree.columns import FACTOR, SUPPORT, WEIGHT
from nova_mpi.gravity.tree.octree import Octree
from nova_mpi.gravity.tree.pair import (
    cloud_potential,
    cloud_pull,
    spline_potential,
    spline_pull,
    weight,
)
from nova_mpi.gravity.tree.walk import Groups, Lists, Opening, distances, gather, separation

_ANGLE = 0.7
_PAIRS_FOR_A_COST = 128
_WALK_COST = 6  # a source costs the walk as much as this many pairs
_TINY = 1e-12  # for particles in one place


class Summing(NamedTuple):
    accuracy: float  # the error allowed of a node, as a share of the target's last force
    support: float  # of all particles, if the tree has no softenings
    conservative: bool
    energy: bool  # whether Σ m φ is wanted


@kernel
def sum_forces(
    tree: Octree, groups: Groups, summing: Summing, lists: Lists
) -> tuple[np.ndarray, float]:
    """For each target, its acceleration and what that cost; and Σ m φ, self-energies included."""
    points, sources = tree.points, lists.sources
    answers, energy = np.empty((len(groups.targets), 4), np.float32), 0.0
    differ = len(points) > SUPPORT
    for group in range(len(groups.cells)):
        first = groups.edges[group]
        targets = groups.targets[first : groups.edges[group + 1]]
        weakest, exact = np.inf, 0.0
        for i in targets:
            weakest = min(weakest, tree.due[i])
            if differ and points[FACTOR, i]:
                exact = max(exact, points[SUPPORT, i])
        opening = Opening(_ANGLE, summing.accuracy * weakest, exact)
        size = gather(tree, groups.cells[group], targets, 1.0, opening, lists)
        for k, i in enumerate(targets):
            # Constant flags, so that each call compiles to a loop of its own.
            if differ:
                sums = _sum(points, i, sources, size, summing, True, summing.energy)
            elif summing.energy:
                sums = _sum(points, i, sources, size, summing, False, True)
            else:
                sums = _sum(points, i, sources, size, summing, False, False)
            for axis in range(3):
                answers[first + k, axis] = sums[axis]
            answers[first + k, 3] = size * (1 + _WALK_COST / len(targets)) / _PAIRS_FOR_A_COST
            energy += points[WEIGHT, i] * sums[3]
    return answers, energy


@inline
def _sum(
    points: np.ndarray,
    i: int,
    sources: np.ndarray,
    size: int,
    summing: Summing,
    differ: bool,
    energy: bool,
) -> tuple[float, float, float, float]:
    """One target's acceleration and potential."""
    support = points[SUPPORT, i] if differ else summing.support
    own, over_h = splat(support), splat(2 / support)
    ax = ay = az = phi = splat(0.0)
    # The root and the division are slow to finish, so each is begun a round before it is needed.
    r2_next, r_next = distances(sources, 0, points, i)
    over_r3_next, (r2_after, r_after) = 1.0 / (r2_next * r_next), distances(sources, 8, points, i)
    for j in range(0, size, 8):
        r2, r, over_r3 = r2_next, r_next, over_r3_next
        r2_next, r_next, over_r3_next = r2_after, r_after, 1.0 / (r2_after * r_after)
        r2_after, r_after = distances(sources, j + 16, points, i)
        mass = load_at(sources, WEIGHT, j)
        pull, potential, extra = over_r3, 0.0 - over_r3 * r2, splat(0.0)
        other = load_at(sources, SUPPORT, j) if differ else own
        widest = maximum(own, other)
        if above(widest * widest, r2):
            pull = spline_pull(r, over_r3, over_h)
            if energy:
                potential = spline_potential(r, over_r3 * r2, over_h)
            if differ:
                other = 2.0 / other
                pull = 0.5 * (pull + spline_pull(r, over_r3, other))
            if differ and summing.conservative:
                slopes = points[FACTOR, i] * weight(r * over_h)[1]
                slopes = slopes + load_at(sources, FACTOR, j) * weight(r * other)[1]
                extra = slopes / (-2 * points[WEIGHT, i] * r - _TINY)
        within = above(1.0, r2)
        pull = where(within, mass * (pull - cloud_pull(r2)), 0.0)
        if differ:
            pull = pull + extra
        dx, dy, dz = separation(sources, j, points, i)
        ax, ay, az = ax + pull * dx, ay + pull * dy, az + pull * dz
        if energy:
            phi = phi + where(within, mass * (potential - cloud_potential(r2)), 0.0)
    return total(ax), total(ay), total(az), total(phi)
