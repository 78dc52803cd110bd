"""The kick-drift-kick leapfrog on the octree.

With p = a² dx/dt and ∇²φ = δ, the equations are dx/dt = p / a² and dp/dt = −3/2 Ωm ∇φ / a.
A level's step computes its force, rebuilds the next level, kicks and drifts its own particles,
and then lets the next level take two steps. One pass over the particles gives the half kick that
ends their last step and the one that starts the next, so no acceleration is stored.
"""

from dataclasses import asdict, dataclass, field, replace
from math import isfinite, log, log2, sqrt
from typing import Any, NamedTuple

import numpy as np

from nova_mpi.compiled.memory import Batches, keep_memory_tight
from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log as logger
from nova_mpi.core.particles import Box, Particles
from nova_mpi.core.timing import Stopwatch
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh import balance
from nova_mpi.gravity.mesh.deposit import deposit, heaviest_cell, mass_unit
from nova_mpi.gravity.mesh.forces import force_field
from nova_mpi.gravity.mesh.motion import AWAITING_KICK, Push, hand_down, push_particles, settle
from nova_mpi.gravity.mesh.multigrid import ConvergenceError
from nova_mpi.gravity.mesh.poisson import PoissonSolver
from nova_mpi.integrator.energy import EnergyBudget
from nova_mpi.integrator.steps import next_scale_factor
from nova_mpi.mesh.fields import Fields
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import FFT
from nova_mpi.parameters.schema import DEEPEST_LEVEL, Parameters
from nova_mpi.refinement.cells import Contents
from nova_mpi.refinement.rules import RefinementRule, default_eta, make_rule
from nova_mpi.refinement.splitting import choose_splits

_LEVELS = DEEPEST_LEVEL + 1
_WORK_BETWEEN_SORTS = 24  # for each particle
_TOLERATED_IMBALANCE = 1.04
_BALANCE_INTERVAL = 3  # the fewest base steps between two moves of the cuts
_URGENT_IMBALANCE = 1.07  # above this they move at once: a halo is crossing a cut


class StepReport(NamedTuple):
    step: int
    a: float
    max_level: int
    cells: int
    energy_error: float  # at the step's start; at its end if that is an output
    imbalance: float  # the busiest rank's work over the mean
    work: int  # this rank's, in particle steps
    seconds: dict[str, float]  # this rank's, by phase


class State(NamedTuple):
    """With the particles and the box, all that is needed to go on with the same bits."""

    scalars: dict[str, Any]  # the same on all ranks
    mesh: Batches  # this rank's octs


@dataclass
class _Clock:
    """Where each level stands in time, and what limits the next step. Lists go by level."""

    steps: int = 0
    synchronized: bool = True
    kicked_to: list[float] = field(default_factory=lambda: [0.0] * _LEVELS)  # a; 0 if synchronized
    solved_at: list[float] = field(default_factory=lambda: [0.0] * _LEVELS)  # a
    speed: float = 0.0
    peak_density: list[float] = field(default_factory=lambda: [0.0] * _LEVELS)


@dataclass
class _Tally:
    """What this rank meets during one base step."""

    speed: float = 0.0
    peak_density: np.ndarray = field(default_factory=lambda: np.zeros(_LEVELS))
    kinetic: float = 0.0  # Σ m p² and −½ ∫ |∇φ|², at the step's start
    potential: float = 0.0
    checksum: float = 0.0  # NaN if any momentum is
    strays: int = 0
    work: int = 0


def resolve_defaults(parameters: Parameters, box: Box) -> Parameters:
    """Fills in the keys whose defaults depend on the particles or on other keys."""
    if parameters.mesh.base_level is None:
        level = round(log2(box.particle_count) / 3)
        level -= parameters.refinement.rule in ("nova", "collapse")
        level = max(2, min(level, parameters.mesh.max_level))
        parameters = parameters.replace("mesh", base_level=level)
    section = parameters.refinement
    if section.eta is None and section.rule == "nova":
        parameters = parameters.replace("refinement", eta=default_eta(section.min_particles))
    return parameters


class Leapfrog:
    """Takes over the particles in `store`, on whatever ranks they are. All methods are collective.

    To go on from a `State`, pass its `scalars`, and its mesh as `fields`.
    """

    def __init__(
        self,
        comm: Comm,
        parameters: Parameters,
        box: Box,
        store: ParticleStore,
        fft: FFT,
        rule: RefinementRule | None = None,
        scalars: dict[str, Any] | None = None,
        fields: dict[int, Fields] | None = None,
    ) -> None:
        assert parameters.mesh.base_level is not None, "call resolve_defaults first"
        self.comm, self.parameters, self.box = comm, parameters, box
        self._base = parameters.mesh.base_level
        self._fft, self._rule = fft, rule or make_rule(parameters.refinement, self._base)
        self._store = store
        self._unit = mass_unit(comm, self.particles)
        keep_memory_tight(store.size)
        self._watch, self._tally = Stopwatch(), _Tally()
        self._clock = _Clock(**scalars["clock"]) if scalars else _Clock()
        self._energy = EnergyBudget(**scalars["energy"]) if scalars else EnergyBudget()
        self._imbalance, self._balanced_at = 1.0, -_BALANCE_INTERVAL
        self._solver: PoissonSolver
        cuts = balance.cuts_by_work(comm, self.particles, None, parameters.time.subcycle)
        self._store.redistribute(cuts)
        self._sort()
        self._plant_tree(cuts, fields or {})
        if scalars is None:
            momentum = self.particles.momentum
            self._clock.speed = comm.max(
                float(max(momentum.max(initial=0), -momentum.min(initial=0)))
            )
            self._base_step(box.a)

    @property
    def particles(self) -> Particles:
        """Views, valid until the next step."""
        return self._store.tail(0)[0]

    @property
    def steps(self) -> int:
        return self._clock.steps

    @property
    def synchronized(self) -> bool:
        """Whether the momenta, like the positions, are those at `box.a`."""
        return self._clock.synchronized

    def state(self) -> State:
        return State(
            {"clock": asdict(self._clock), "energy": asdict(self._energy)}, self.tree.records()
        )

    def advance(self, a_limit: float) -> StepReport:
        """Takes one base step. If that ends on `a_limit`, it synchronizes the particles there."""
        comm, clock = self.comm, self._clock
        self._watch.restart()
        if self._imbalance > _URGENT_IMBALANCE or (
            self._imbalance > _TOLERATED_IMBALANCE
            and clock.steps >= self._balanced_at + _BALANCE_INTERVAL
        ):
            self._move_cuts()
            self._balanced_at = clock.steps
        if self._work_since_sort > _WORK_BETWEEN_SORTS * self._store.size:
            self._sort()
        density = {n: peak for n, peak in enumerate(clock.peak_density) if peak or n == self._base}
        cosmology, a = self.box.cosmology, self.box.a
        a_end = next_scale_factor(self.parameters.time, cosmology, a, a_limit, clock.speed, density)
        self._base_step(a_end)
        work = self._tally.work
        self._work_since_sort += work
        if a_end == a_limit:
            self._base_step(a_end)
            keep_memory_tight(self._store.size)  # an output follows
        clock.steps += 1

        levels = self.tree.in_use()
        cells, total_work = comm.sum((8 * sum(len(v.own_live) for v in levels), work)).tolist()
        self._imbalance = comm.max(work) * comm.size / total_work
        self._watch.charge("domain")
        return StepReport(
            clock.steps,
            a_end,
            levels[-1].number,
            cells,
            self._energy.error,
            self._imbalance,
            work,
            self._watch.seconds,
        )

    def _move_cuts(self) -> None:
        subcycle = self.parameters.time.subcycle
        cuts = balance.cuts_by_work(self.comm, self.particles, self.tree, subcycle)
        del self._solver  # the old mesh goes before the new one takes its memory
        fields = self.tree.dismantle()
        self._store.redistribute(cuts)
        self._plant_tree(cuts, fields)

    def _plant_tree(self, cuts: np.ndarray, fields: dict[int, Fields]) -> None:
        self.tree = Tree(self.comm, cuts, self._base, fields)
        total_mass = self._unit * self.box.particle_count
        self._solver = PoissonSolver(self.tree, self._fft, self.parameters.gravity, total_mass)

    def _sort(self) -> None:
        self._store.sort()
        self._work_since_sort = 0

    def _base_step(self, a_end: float) -> None:
        """From `box.a` to `a_end`. A step of no length only synchronizes."""
        a, clock, comm = self.box.a, self._clock, self.comm
        tally = self._tally = _Tally()
        self.tree.drop_levels_below(self._base)
        keep_memory_tight(self._store.size)
        self._step(self._base, 0, a, a_end, top=self._base, lead=0.0, again=False)
        self._solver.end_base_step()

        sums = comm.sum((tally.kinetic, tally.potential, tally.checksum, tally.strays))
        kinetic, potential, checksum, strays = sums.tolist()
        if not isfinite(checksum):
            raise NovaError(
                f"a particle's velocity became NaN or infinite in the step from a = {a:.6g}"
            )
        if strays:
            logger.warning(
                f"{strays:.0f} kicks after a = {a:.6g} missed a particle that had outrun its "
                "level; lower time.courant if this recurs"
            )
        gravity = 1.5 * self.box.cosmology.omega_matter
        self._energy.update(a, kinetic / (2 * self.box.particle_count), gravity * potential * a)
        clock.speed, *clock.peak_density = comm.max([tally.speed, *tally.peak_density]).tolist()
        clock.synchronized = a_end == a
        self.box = replace(self.box, a=a_end)

    def _step(
        self, number: int, start: int, a: float, a_end: float, top: int, lead: float, again: bool
    ) -> None:
        """One step of a level and all below it, whose particles are those from row `start` on.

        `top` is the coarsest level that starts a step at `a`. `lead` and `again` are the solver's.
        """
        if number == top:
            settle(self._store, start, self.tree.levels[number], self.tree.cuts)
            self._watch.charge("domain")
        force, refined = self._compute_force(number, start, a, top, lead, again)
        a_half = sqrt(a * a_end) if a_end > a else a
        start += self._kick_and_drift(number, start, force, (a, a_half, a_end), top)
        del force

        last_solve, self._clock.solved_at[number] = self._clock.solved_at[number], a
        if not refined:
            self._clock.solved_at[number + 1 :] = [0.0] * (DEEPEST_LEVEL - number)
        elif a_end > a and self.parameters.time.subcycle:
            lead = log(a_half / a) / log(a / last_solve) if 0 < last_solve < a else 0.0
            self._step(number + 1, start, a, a_half, top, lead=0.0, again=True)
            self._step(number + 1, start, a_half, a_end, number + 1, lead, again=False)
        else:
            self._step(number + 1, start, a, a_end, top, lead=0.0, again=False)

    def _compute_force(
        self, number: int, start: int, a: float, top: int, lead: float, again: bool
    ) -> tuple[np.ndarray, bool]:
        """The level's force field. It also rebuilds the next level, and says if there is one."""
        tree, tally, watch = self.tree, self._tally, self._watch
        level = tree.levels[number]
        particles, home = self._store.tail(start)
        mass = deposit(level, particles.position, particles.mass, home, self._unit)
        peak = heaviest_cell(mass, level.own_live) * self._solver.density_of_unit(number)
        tally.peak_density[number] = max(tally.peak_density[number], peak)
        tally.work += balance.PARTICLE_COST * len(home)
        tally.work += balance.oct_cost(number, self._base) * len(level.own_live)
        watch.charge("deposit")

        try:
            potential = self._solver.solve(number, mass, lead, again)
        except ConvergenceError as error:
            raise ConvergenceError(f"level {number} at a = {a:.6g}: {error}") from None
        watch.charge("fft" if number == self._base else "multigrid")

        split = np.zeros(level.size, np.uint8)
        if self._rule is not None and number < self.parameters.mesh.max_level:
            counts = mass
            if not particles.equal_masses:
                no_masses = particles.mass[:, :0].copy()
                counts = deposit(level, particles.position, no_masses, home, self._unit)
            speed = self._clock.speed
            contents = Contents(particles, home, counts, mass, self._unit, speed, a, self.box)
            min_particles = self.parameters.refinement.min_particles
            split = choose_splits(tree, number, self._rule, min_particles, contents, not again)
            del contents, counts
        del mass
        child = tree.split(number, split)
        watch.charge("refine")

        force, energy = force_field(level, potential, split, with_shell=number == top)
        tally.potential += energy if top == self._base else 0.0
        watch.charge("force")
        return force, child is not None

    def _kick_and_drift(
        self,
        number: int,
        start: int,
        force: np.ndarray,
        times: tuple[float, float, float],
        top: int,
    ) -> int:
        """Returns how many particles stay on the level; the rest now follow them in the store."""
        a, a_half, a_end = times
        cosmology, clock, tally = self.box.cosmology, self._clock, self._tally
        gravity = 1.5 * cosmology.omega_matter
        if number == top:
            self._closing = np.zeros(_LEVELS, np.float32)
            for n, last in enumerate(clock.kicked_to[top:], top):
                if last:
                    self._closing[n] = gravity * cosmology.kick_factor(last, a)
                    clock.kicked_to[n] = 0.0
        clock.kicked_to[number] = a_half
        push = Push(
            number,
            (0 if top == self._base else top) if number == top else AWAITING_KICK,
            self._closing,
            gravity * cosmology.kick_factor(a, a_half),
            cosmology.drift_factor(a, a_end),
        )
        level = self.tree.levels[number]
        finer = self.tree.levels.get(number + 1, level).neighbours
        particles, home = self._store.tail(start)
        kinetic, speed, strays = push_particles(
            particles, home, push, level.neighbours, force, level.children, finer
        )
        tally.speed = max(tally.speed, speed)
        tally.kinetic += kinetic if top == self._base else 0.0
        tally.checksum += kinetic
        tally.strays += strays
        staying = hand_down(particles, home) if len(level.children) else len(home)
        self._watch.charge("move")
        return staying
