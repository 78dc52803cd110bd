"""The work that a rank does, and when it is worth sharing anew."""

import numpy as np

from nova_mpi.core.particles import Particles
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.domain.sharing import Load, Plan, share_out
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.mesh.fields import oct_keys
from nova_mpi.parallel.comm import Comm

# The cost of one step, in the ratios measured with `benchmarks/running/speed.py`.
PARTICLE_COST = 1
_OCT_COST = 8
_CUT_COST = 2000  # the messages across a cut that runs through a level
_MOVING_COST = 1.5  # of new cuts, in steps of the base level
_SAMPLE = 1 << 14  # particles that stand for all of a rank's; a level's octs get an eighth


def oct_cost(number: int, base: int) -> int:
    """The FFT is spread evenly whatever the cuts, so a base oct costs its owner little."""
    return _OCT_COST if number > base else _OCT_COST // 4


class Balancer:
    """Moves the cuts once the time lost to imbalance would have paid for that."""

    def __init__(self, comm: Comm, base: int, subcycle: bool) -> None:
        self._comm, self._base = comm, base
        depths = np.arange(LEVELS - base)
        self._steps = 2.0**depths if subcycle else np.ones(len(depths))
        self._plan: Plan | None = None
        self._lost = 0.0  # in base-level steps
        self._best = np.inf  # the least imbalance since the cuts moved
        self.due = False

    def observe(self, busiest: np.ndarray, mean: np.ndarray) -> None:
        """Takes a base step's work on each level."""
        assert self._plan
        imbalance = busiest.sum() / mean.sum()
        self._best = min(self._best, imbalance)
        # A little more is always counted, so that cuts which began badly do not stay.
        excess = imbalance - self._best + (self._best - self._plan.imbalance) / 2
        self._lost += max(excess + (imbalance - 1) / 20, 0) * mean.sum() / mean[self._base]
        self.due = self._comm.size > 1 and self._lost > _MOVING_COST

    def plan(self, particles: Particles, octs: dict[int, np.ndarray], afresh: bool) -> Plan:
        """For this rank's particles, and the codes of its live octs by level. Collective."""
        self._lost, self._best, self.due = 0.0, np.inf, False
        if self._comm.size == 1:
            self._plan = Plan(np.zeros(1, np.int64), np.zeros(1, np.int64), 1.0)
        else:
            old = None if afresh else self._plan
            self._plan = share_out(self._comm, self._load(particles, octs), old)
        return self._plan

    def _load(self, particles: Particles, octs: dict[int, np.ndarray]) -> Load:
        """The kinds are a particle of each level, and then an oct of each."""
        base, steps, depths = self._base, self._steps, len(self._steps)
        stride = particles.size // _SAMPLE | 1
        keys = [hilbert_keys(np.ascontiguousarray(particles.position[::stride]))]
        kind = [np.maximum(particles.level[::stride].astype(np.int64) - base, 0)]
        # A particle takes part in the steps of its own level and of all above it.
        cost = np.zeros((2 * depths, depths))
        cost[:depths] = np.tri(depths) * steps * PARTICLE_COST * stride
        for number, codes in octs.items():
            stride, depth = 8 * len(codes) // _SAMPLE | 1, number - base
            keys.append(oct_keys(np.ascontiguousarray(codes[::stride]), number))
            kind.append(np.full(len(keys[-1]), depths + depth))
            cost[depths + depth, depth] = oct_cost(number, base) * steps[depth] * stride
        cut_cost = np.tile(_CUT_COST * steps.cumsum(), 2)
        return Load(np.concatenate(keys), np.concatenate(kind), cost, cut_cost)
