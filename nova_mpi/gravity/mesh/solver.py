"""Gravity on the adaptive mesh: a level's step computes its force, rebuilds the next level, and
kicks and drifts its own particles."""

from dataclasses import asdict, dataclass, field
from math import inf, log

import numpy as np

from nova_mpi.compiled.memory import keep_memory_tight
from nova_mpi.core.errors import NovaError
from nova_mpi.core.particles import Box, Particles
from nova_mpi.core.timing import Stopwatch
from nova_mpi.domain.store import ParticleStore
from nova_mpi.domain.stretches import Domain
from nova_mpi.gravity.mesh import balance
from nova_mpi.gravity.mesh.deposit import NO_MARKS, deposit, mass_unit
from nova_mpi.gravity.mesh.forces import MOST_OCTS, force_field
from nova_mpi.gravity.mesh.limits import Pace, level_limit
from nova_mpi.gravity.mesh.motion import AWAITING_KICK, Push, push_particles
from nova_mpi.gravity.mesh.poisson import PoissonSolver
from nova_mpi.gravity.mesh.settling import settle
from nova_mpi.gravity.mesh.tally import Tally
from nova_mpi.gravity.solver import LEVELS, Census, Saved, Step, Totals
from nova_mpi.mesh.fields import Fields, from_records
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.backends import make_fft
from nova_mpi.parallel.halo import fill_ghosts
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.cells import Contents
from nova_mpi.refinement.rule import Rule
from nova_mpi.refinement.splitting import choose_splits, hear_children

_WORK_BETWEEN_SORTS = 24  # for each particle


@dataclass
class _Past:
    """What the last base step has left for the next."""

    speed: float = 0.0
    span: float = 0.0
    # By level. No level counts as slower than a coarser one.
    speeds: list[float] = field(default_factory=lambda: [inf] * LEVELS)
    peak_density: list[float] = field(default_factory=lambda: [0.0] * LEVELS)
    costs: list[float] = field(default_factory=lambda: [1.0] * LEVELS)  # of one step
    # Down to this level all ranks step together, and can share islands that are too large for one.
    together: int = LEVELS


class MeshSolver:
    """See `Solver`."""

    def __init__(
        self,
        parameters: Parameters,
        box: Box,
        store: ParticleStore,
        rule: Rule,
        saved: Saved | None = None,
    ) -> None:
        assert parameters.mesh.base_level is not None
        self.comm = comm = store.comm
        self.parameters, self.base = parameters, parameters.mesh.base_level
        self._box, self._store, self._rule = box, store, rule
        self._deepest = parameters.mesh.max_level if rule.refines else self.base
        self._fft = make_fft(comm, 2**self.base, parameters.mesh.fft)
        self._unit = mass_unit(comm, self.particles)
        keep_memory_tight(store.size)
        self.watch, self._tally = Stopwatch(), Tally()
        self.schedule: list[int] = []
        self._balancer = balance.Balancer(comm, self.base, parameters.time.subcycle)
        self._census = Census(self.base, 0, 1.0, 0)
        self._first_row = [0] * (LEVELS + 1)
        self._steps: dict[int, Step] = {}  # the latest of each level
        self._open: list[tuple[Level, np.ndarray]] = []  # with peers, and their split cells
        self._poisson: PoissonSolver
        fields = {}
        if saved:
            assert isinstance(saved.records, np.ndarray)
            self._past, fields = _Past(**saved.scalars), from_records(saved.records, self.base)
        else:
            momentum = self.particles.momentum
            fastest = float(max(momentum.max(initial=0), -momentum.min(initial=0)))
            self._past = _Past(speed=comm.max(fastest))
        # Until a step has given the particles their levels, the cuts go by their number.
        self._afresh = not saved
        octs = {  # the shell has no detail
            n: kept.codes[kept.detail.any(axis=1)] if n > self.base else kept.codes[1:]
            for n, kept in fields.items()
        }
        domain = self._balancer.divide(self.particles, octs, afresh=True)
        store.redistribute(*domain)
        self._sort()
        self._plant_tree(domain, fields)

    @property
    def particles(self) -> Particles:
        return self._store.tail(0)[0]

    def save(self) -> Saved:
        return Saved(asdict(self._past), self.tree.records())

    def balance(self) -> None:
        if self.comm.size > 1 and (self._afresh or self._balancer.due):
            octs = {level.number: level.codes[level.own_live] for level in self.tree.in_use()}
            domain = self._balancer.divide(self.particles, octs, self._afresh)
            if not all(map(np.array_equal, domain, self.tree.domain)):
                del octs, self._poisson  # the old mesh goes before the new one takes its memory
                fields = self.tree.dismantle()
                self._store.redistribute(*domain)
                self._plant_tree(domain, fields)
        if self._afresh or self._work_since_sort > _WORK_BETWEEN_SORTS * self._store.size:
            self.tree.drop_levels_below(self.base)  # they would be rebuilt, and a sort needs room
            self._sort()
        self._afresh = False
        self.watch.charge("domain")

    def longest_step(self, a: float) -> float:
        return self._pace(a).base_step(self._past.span)

    def begin_base_step(self) -> None:
        self.tree.drop_levels_below(self.base)
        keep_memory_tight(self._store.size)

    def push(self, step: Step) -> int:
        number, start = step.level, self._first_row[step.level]
        if number == self.base:
            self._tally, self.schedule = Tally(step.a, step.a_end), self._schedule(step)
        if number == step.top:
            self._close_levels(number)
            settle(self._store, start, self.tree.levels[number], anywhere=number == self.base)
            self.watch.charge("domain")
        particles, home = self._store.tail(start)
        force, child = self._compute_force(step, particles, home)
        staying = self._kick_and_drift(step, particles, home, force, child)
        self._first_row[number + 1] = start + staying
        self._steps[number] = step
        return self.schedule[number + 1] if child else 0

    def end_base_step(self) -> Totals:
        tally, octs = self._tally, [0] * LEVELS
        self._close_levels(self.base)
        self._poisson.end_base_step()
        for level in self.tree.in_use():
            octs[level.number] = len(level.own_live)
        summary = tally.summarize(self.comm, octs, self.parameters.gravity)
        large = np.flatnonzero(summary.octs > 2 * Tree.LARGEST_HOSTED)
        together = int(large.max(initial=self.base + 1))
        speeds, steps = (
            np.maximum.accumulate(summary.speeds).tolist(),
            np.cumprod([*self.schedule, *[2] * LEVELS][:LEVELS]),
        )
        costs = (summary.work / steps + balance.STEP_COST).tolist()
        span, density = log(tally.a_end / tally.a), summary.peak_density.tolist()
        self._past = _Past(speeds[-1], span, speeds, density, costs, together)

        imbalance, work = self._census[2:]
        if tally.a_end > tally.a:
            imbalance, work = summary.imbalance, sum(tally.work)
            self._work_since_sort += work
            self._balancer.observe(summary, steps)
        else:
            self._store.forget_homes()  # an output follows
        deepest = int(np.flatnonzero(summary.octs)[-1])
        self._census = Census(deepest, 8 * int(summary.octs.sum()), imbalance, work)
        self.watch.charge("domain")
        return summary.totals

    def census(self) -> Census:
        return self._census

    def _schedule(self, step: Step) -> list[int]:
        """A level that does not exist yet has no known limit, and takes two steps."""
        span = log(step.a_end / step.a)
        known = [1] * self.base + self._pace(step.a).schedule(span)
        return known + [2 if span and self.parameters.time.subcycle else 1] * (
            self._deepest + 1 - len(known)
        )

    def _pace(self, a: float) -> Pace:
        past, settings, cosmology = self._past, self.parameters.time, self._box.cosmology
        levels = range(self.base, int(np.flatnonzero(past.peak_density).max(initial=self.base)) + 1)
        limits = [
            level_limit(
                settings, cosmology, a, n, min(past.speeds[n], past.speed), past.peak_density[n]
            )
            for n in levels
        ]
        return Pace(settings, limits, past.costs[levels.start : levels.stop])

    def _close_levels(self, coarsest: int) -> None:
        """Ends the last step of a level and of all below it."""
        while self._open and self._open[-1][0].number >= coarsest:
            level, split = self._open.pop()
            hear_children(level, split, self.tree.fields[level.number].marks)

    def _plant_tree(self, domain: Domain, fields: dict[int, Fields]) -> None:
        self.tree = Tree(self.comm, domain, self.base, fields)
        total_mass = self._unit * self._box.particle_count
        self._poisson = PoissonSolver(self.tree, self._fft, self.parameters.gravity, total_mass)

    def _sort(self) -> None:
        self._store.sort()
        self._work_since_sort = 0

    def _compute_force(
        self, step: Step, particles: Particles, home: np.ndarray
    ) -> tuple[np.ndarray, Level | None]:
        """The level's force field, and the next level, rebuilt, if this rank is to step it.

        Neighbours exchange three messages: masses, potentials and forces.
        """
        tree, tally, watch, number = self.tree, self._tally, self.watch, step.level
        level, refines = tree.levels[number], number < self._deepest
        if level.size > MOST_OCTS:
            raise NovaError(
                f"one rank holds {level.size:,} octs of level {number}, and can address only "
                f"{MOST_OCTS:,}. Use more ranks, or a lower mesh.base_level"
            )
        contents = self._deposit(level, particles, home, step.a, refines)
        watch.charge("deposit")

        parent = self._steps[number - 1] if self.base < number == step.top else step
        lead = log(step.a / parent.a) / parent.since if parent.since else 0.0
        together = number <= self._past.together
        fields = self._poisson.solve(number, contents.mass, lead, not step.last, together)
        residual = self._poisson.outcome[1]
        if number > self.base and residual > self.parameters.gravity.tolerance:
            tally.failure = tally.failure or (step.a, number, -residual)
        watch.charge("fft" if number == self.base else "multigrid")

        if not refines:
            fill_ghosts(level.halo, fields[0])
            split = np.zeros(level.size, np.uint8)
        else:
            split = choose_splits(tree, number, self._rule, contents, step.last, *fields)
            watch.charge("refine")
        del contents

        force, energy = force_field(level, fields[0], split, number == step.top)
        tally.potential += energy if step.top == self.base else 0.0
        watch.charge("force")
        if not refines:
            return force, None

        if len(level.peers):
            self._open.append((level, split))
        together = number < self._past.together and self.comm.any(split.take(level.own).any())
        child = tree.split(number, split, together)
        watch.charge("refine")
        return force, child

    def _deposit(
        self, level: Level, particles: Particles, home: np.ndarray, a: float, counting: bool
    ) -> Contents:
        tally, number, unit = self._tally, level.number, self._unit
        marks = particles.marks if counting and self._rule.counts_marked(number) else NO_MARKS
        mass, counts, marked, heaviest = deposit(
            level, particles.position, particles.mass, marks, home, unit, counting
        )
        peak = heaviest * self._poisson.density_of_unit(number)
        tally.peak_density[number] = max(tally.peak_density[number], peak)
        octs = balance.oct_cost(number, self.base) * len(level.own_live)
        tally.work[number] += balance.PARTICLE_COST * len(home) + octs
        return Contents(particles, home, counts, mass, marked, unit, self._past.speed, a, self._box)

    def _kick_and_drift(
        self,
        step: Step,
        particles: Particles,
        home: np.ndarray,
        force: np.ndarray,
        child: Level | None,
    ) -> int:
        """Returns how many particles stay on the level; the rest now follow them in the store."""
        number, top, tally = step.level, step.top, self._tally
        due = (0 if top == self.base else top) if number == top else AWAITING_KICK
        reach = 2 * 0.5**number if number > self.base else inf  # an oct, as `settle` needs
        push = Push(number, due, step.closing, step.opening, step.drift, reach)
        level = self.tree.levels[number]
        children, finer = (
            level.children if child else level.children[:0],
            (child or level).neighbours,
        )
        staying, kinetic, speed, strays = push_particles(
            particles, home, push, level.neighbours, force, children, finer
        )
        tally.speeds[number] = max(tally.speeds[number], speed)
        tally.kinetic += kinetic if top == self.base else 0.0
        tally.checksum += kinetic
        tally.strays += strays
        self.watch.charge("move")
        return staying
