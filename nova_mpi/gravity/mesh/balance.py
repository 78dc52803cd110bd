"""The work that a rank does, and cuts that share it evenly."""

import numpy as np

from nova_mpi.core.particles import Particles
from nova_mpi.domain.cuts import balanced_cuts
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.mesh.fields import oct_keys
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.comm import Comm

# The cost of one step, in the ratios measured with `benchmarks/running/speed.py`.
PARTICLE_COST = 1
OCT_COST = 8
_SAMPLE = 1 << 14  # items of each kind that stand for all of a rank's


def cuts_by_work(comm: Comm, particles: Particles, tree: Tree | None, subcycle: bool) -> np.ndarray:
    """Cuts that give each rank the same work in a base step. With no tree, the same count."""
    stride = particles.size // _SAMPLE | 1
    keys = [hilbert_keys(np.ascontiguousarray(particles.position[::stride]))]
    cost = [np.full(len(keys[0]), PARTICLE_COST * stride)]
    if tree is not None:
        # A particle takes part in the steps of its own level and of all above it.
        depth = particles.level[::stride].astype(np.int64) - tree.base
        cost[0] *= (2 << depth) - 1 if subcycle else depth + 1
        for level in tree.in_use():
            stride = len(level.own_live) // _SAMPLE | 1
            codes = level.codes[level.own_live[::stride]]
            steps = 1 << (level.number - tree.base) if subcycle else 1
            keys.append(oct_keys(codes, level.number))
            cost.append(np.full(len(codes), oct_cost(level.number, tree.base) * steps * stride))
    return balanced_cuts(comm, np.concatenate(keys), np.concatenate(cost))


def oct_cost(number: int, base: int) -> int:
    """The FFT is spread evenly whatever the cuts, so a base oct costs its owner little."""
    return OCT_COST if number > base else OCT_COST // 4
