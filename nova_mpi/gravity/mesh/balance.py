"""The work that a rank does, and when it is worth sharing anew."""

import numpy as np

from nova_mpi.core.particles import Particles
from nova_mpi.domain.clumps import NO_CLUMPS, Clumps, find_clumps
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.domain.sharing import Load, Plan, share_out
from nova_mpi.domain.stretches import Domain
from nova_mpi.gravity.mesh.tally import Summary
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.mesh.fields import oct_keys
from nova_mpi.mesh.octs import oct_coordinates
from nova_mpi.parallel.comm import Comm

# The cost of one step, in the ratios measured with `benchmarks/running/speed.py`.
PARTICLE_COST = 1
_OCT_COST = 8
STEP_COST = 10_000  # of a level with nothing in it
_CUT_COST = 1000  # the messages across a cut that runs through a level
_SHARING_COST = 15_000  # the messages and the waiting of a level whose islands are shared at all
_MOVING_COST = 2, 300_000, 10_000  # of new cuts: in steps of the base level, besides, and by rank
_AGEING = 1.15  # growth of the imbalance that moves them at once, since it will go on growing
_SAMPLE = 1 << 14  # particles that stand for all of a rank's; a level's octs get an eighth
# Ranks wait for each other between the particles' and the octs' parts of a level's step. So these
# are two tasks, and a rank with few octs gains nothing by taking more particles.
_PARTICLES, _OCTS, _TASKS = range(3)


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
        self._whole = LEVELS  # the first level whose islands are kept whole
        self._lost = 0.0
        self._best = np.inf  # the least imbalance since the cuts moved
        self.due = False

    def observe(self, summary: Summary, steps: np.ndarray) -> None:
        """Each level has taken so many `steps`."""
        assert self._plan
        self._steps = steps[self._base :].astype(float)
        whole, mean = self._whole, summary.mean_work.sum()
        imbalance = (summary.most_work[:whole].sum() + summary.most_from[whole:][:1].sum()) / mean
        self._best = min(self._best, imbalance)
        # Some of what was never gained counts too, so that cuts which began badly do not stay.
        excess = imbalance - self._best + max(self._best - self._plan.imbalance, 0) / 2
        self._lost += (excess + (imbalance - 1) / 20) * mean
        cost = float(np.dot(_MOVING_COST, (summary.mean_work[self._base], 1, self._comm.size)))
        self.due = self._lost > cost or imbalance > _AGEING * self._best

    def divide(self, particles: Particles, octs: dict[int, np.ndarray], afresh: bool) -> Domain:
        """For this rank's particles, and the codes of its live octs by level. Collective."""
        self._lost, self._best, self.due = 0.0, np.inf, False
        if self._comm.size == 1:
            self._plan = Plan(np.zeros(1, np.int64), np.zeros(1, np.int64))
            return Domain.of([0])
        load, clumps = self._keep_whole(self._load(particles, octs), octs)
        self._plan = share_out(self._comm, load, None if afresh else self._plan)
        return clumps.laid_over(Domain.of(self._plan.cuts, self._plan.owners))

    def _keep_whole(self, load: Load, octs: dict[int, np.ndarray]) -> tuple[Load, Clumps]:
        """Gives each island of the deep levels to one rank, where that is likely to be faster.

        A rank steps such islands at its own pace, so their work on all levels is balanced
        together, as one more task.
        """
        comm, kinds = self._comm, len(load.cost)
        by_level = load.cost.reshape(kinds, -1, _TASKS).sum(axis=2)
        work = comm.sum(np.bincount(load.kind, minlength=kinds) @ by_level) / comm.size
        busy = np.flatnonzero(work > 4 * _SHARING_COST * self._steps).max(initial=1)
        self._whole = LEVELS
        for depth in range(max(busy, 1) + 1, len(work))[:2]:
            if not work[depth:].any():
                break
            # The heaviest clump may exceed its share by what sharing costs, within reason.
            saved = _SHARING_COST * self._steps[depth:][work[depth:] > 0].sum()
            most = work[depth:].sum() + min(saved, work.sum() / 2)
            number, deep = self._base + depth, by_level[:, depth:].sum(axis=1)
            items = np.flatnonzero(deep[load.kind])
            # In cells of 2³ octs, so that the margin holds the shell, and an oct more to move in.
            cells = oct_coordinates(octs.get(number, np.zeros(0, np.int64))) >> 1
            weights = deep[load.kind[items]]
            clumps = find_clumps(comm, cells, number - 2, load.keys[items], weights, most)
            if len(clumps.firsts):
                self._whole, (keys, inside) = number, clumps.anchored(load.keys)
                cost = np.pad(np.tile(load.cost, (2, 1)), ((0, 0), (0, 1)))
                cost[kinds:, _TASKS * depth :], cost[kinds:, -1] = 0, deep
                return Load(keys, load.kind + kinds * inside, cost, np.r_[load.cut_cost, 0]), clumps
        return load, NO_CLUMPS

    def _load(self, particles: Particles, octs: dict[int, np.ndarray]) -> Load:
        """The kinds are a particle of each level, and then an oct of each."""
        base, steps, depths = self._base, self._steps, len(self._steps)
        stride = particles.size // _SAMPLE | 1
        keys = [hilbert_keys(np.ascontiguousarray(particles.position[::stride]))]
        kind = [np.maximum(particles.level[::stride].astype(np.int64) - base, 0)]
        # A particle takes part in the steps of its own level and of all above it.
        cost = np.zeros((2 * depths, depths, _TASKS))
        cost[:depths, :, _PARTICLES] = np.tri(depths) * steps * PARTICLE_COST * stride
        for number, codes in octs.items():
            stride, depth = 8 * len(codes) // _SAMPLE | 1, number - base
            keys.append(oct_keys(np.ascontiguousarray(codes[::stride]), number))
            kind.append(np.full(len(keys[-1]), depths + depth))
            task = _OCTS if depth else _PARTICLES  # the base's cost too little to count apart
            cost[depths + depth, depth, task] = oct_cost(number, base) * steps[depth] * stride
        cut_cost = np.zeros((depths, _TASKS))
        cut_cost[:, _PARTICLES] = _CUT_COST * steps
        by_task = cost.reshape(len(cost), -1)
        return Load(np.concatenate(keys), np.concatenate(kind), by_task, cut_cost.ravel())
