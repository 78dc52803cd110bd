"""Gravity on the adaptive mesh: a level's step computes its force, rebuilds the next level, and
kicks and drifts its own particles."""

from dataclasses import asdict, dataclass, field
from math import isfinite, log, nan, sqrt

import numpy as np

from nova_mpi.compiled.memory import keep_memory_tight
from nova_mpi.core.log import log as logger
from nova_mpi.core.particles import Box, Particles
from nova_mpi.core.timing import Stopwatch
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh import balance
from nova_mpi.gravity.mesh.deposit import deposit, heaviest_cell, mass_unit
from nova_mpi.gravity.mesh.forces import force_field
from nova_mpi.gravity.mesh.limits import longest_base_step
from nova_mpi.gravity.mesh.motion import AWAITING_KICK, Push, hand_down, push_particles, settle
from nova_mpi.gravity.mesh.multigrid import ConvergenceError
from nova_mpi.gravity.mesh.poisson import PoissonSolver
from nova_mpi.gravity.solver import LEVELS, Census, Saved, Step, Totals
from nova_mpi.mesh.fields import Fields, from_records
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.backends import make_fft
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.cells import Contents
from nova_mpi.refinement.rule import Rule
from nova_mpi.refinement.splitting import choose_splits

_WORK_BETWEEN_SORTS = 24  # for each particle
_TOLERATED_IMBALANCE = 1.04
_BALANCE_INTERVAL = 3  # the fewest base steps between two moves of the cuts
_URGENT_IMBALANCE = 1.07  # above this they move at once: a halo is crossing a cut


@dataclass
class _Past:
    """What the last steps have left for the next. Lists go by level."""

    solved_at: list[float] = field(default_factory=lambda: [0.0] * LEVELS)  # a
    speed: float = 0.0
    peak_density: list[float] = field(default_factory=lambda: [0.0] * LEVELS)


@dataclass
class _Tally:
    """What this rank meets during one base step."""

    a: float = 0.0
    speed: float = 0.0
    peak_density: np.ndarray = field(default_factory=lambda: np.zeros(LEVELS))
    kinetic: float = 0.0  # Σ m p² and −½ ∫ |∇φ|², at the step's start
    potential: float = 0.0
    checksum: float = 0.0  # NaN if any momentum is
    strays: int = 0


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
        self._fft = make_fft(comm, 2**self.base, parameters.mesh.fft)
        self._unit = mass_unit(comm, self.particles)
        keep_memory_tight(store.size)
        self.watch, self._tally = Stopwatch(), _Tally()
        self._imbalance, self._since_balanced, self._work = 1.0, _BALANCE_INTERVAL, 0
        self._first_row, self._lead = [0] * (LEVELS + 1), [0.0] * (LEVELS + 1)
        self._poisson: PoissonSolver
        fields = {}
        if saved:
            assert isinstance(saved.records, np.ndarray)
            self._past, fields = _Past(**saved.scalars), from_records(saved.records, self.base)
        else:
            momentum = self.particles.momentum
            fastest = float(max(momentum.max(initial=0), -momentum.min(initial=0)))
            self._past = _Past(speed=comm.max(fastest))
        cuts = balance.cuts_by_work(comm, self.particles, None, parameters.time.subcycle)
        store.redistribute(cuts)
        self._sort()
        self._plant_tree(cuts, fields)

    @property
    def particles(self) -> Particles:
        return self._store.tail(0)[0]

    def save(self) -> Saved:
        return Saved(asdict(self._past), self.tree.records())

    def balance(self) -> None:
        if self._imbalance > _URGENT_IMBALANCE or (
            self._imbalance > _TOLERATED_IMBALANCE and self._since_balanced >= _BALANCE_INTERVAL
        ):
            self._move_cuts()
            self._since_balanced = 0
        if self._work_since_sort > _WORK_BETWEEN_SORTS * self._store.size:
            self._sort()
        self._since_balanced += 1
        self._work = 0

    def longest_step(self, a: float) -> float:
        peaks = enumerate(self._past.peak_density)
        density = {n: peak for n, peak in peaks if peak or n == self.base}
        settings, cosmology = self.parameters.time, self._box.cosmology
        return longest_base_step(settings, cosmology, a, self._past.speed, density)

    def begin_base_step(self) -> None:
        self._tally = _Tally()
        self.tree.drop_levels_below(self.base)
        keep_memory_tight(self._store.size)

    def push(self, step: Step) -> int:
        number, a, a_end, past = step.level, step.a, step.a_end, self._past
        start = self._first_row[number]
        if number == step.top:
            settle(self._store, start, self.tree.levels[number], self.tree.cuts)
            self.watch.charge("domain")
        if number == self.base:
            self._tally.a = a
        force, refined = self._compute_force(step, start)
        self._first_row[number + 1] = start + self._kick_and_drift(step, start, force)

        last_solve, past.solved_at[number] = past.solved_at[number], a
        if not refined:
            past.solved_at[number + 1 :] = [0.0] * (LEVELS - number - 1)
            return 0
        if a_end == a or not self.parameters.time.subcycle:
            return 1
        half = log(sqrt(a * a_end) / a)
        self._lead[number + 1] = half / log(a / last_solve) if 0 < last_solve < a else 0.0
        return 2

    def end_base_step(self) -> Totals:
        tally, comm = self._tally, self.comm
        self._poisson.end_base_step()
        sums = comm.sum((tally.kinetic, tally.potential, tally.checksum, tally.strays))
        kinetic, potential, checksum, strays = sums.tolist()
        if not isfinite(checksum):
            return Totals(nan, potential)
        if strays:
            logger.warning(
                f"{strays:.0f} kicks after a = {tally.a:.6g} missed a particle that had outrun its "
                "level; lower time.courant if this recurs"
            )
        peaks = comm.max([tally.speed, *tally.peak_density]).tolist()
        self._past.speed, *self._past.peak_density = peaks
        return Totals(kinetic, potential)

    def census(self) -> Census:
        comm, levels, work = self.comm, self.tree.in_use(), self._work
        self._work_since_sort += work
        cells, total_work = comm.sum((8 * sum(len(v.own_live) for v in levels), work)).tolist()
        self._imbalance = comm.max(work) * comm.size / total_work
        self.watch.charge("domain")
        return Census(levels[-1].number, cells, self._imbalance, work)

    def _move_cuts(self) -> None:
        subcycle = self.parameters.time.subcycle
        cuts = balance.cuts_by_work(self.comm, self.particles, self.tree, subcycle)
        del self._poisson  # the old mesh goes before the new one takes its memory
        fields = self.tree.dismantle()
        self._store.redistribute(cuts)
        self._plant_tree(cuts, fields)

    def _plant_tree(self, cuts: np.ndarray, fields: dict[int, Fields]) -> None:
        self.tree = Tree(self.comm, cuts, self.base, fields)
        total_mass = self._unit * self._box.particle_count
        self._poisson = PoissonSolver(self.tree, self._fft, self.parameters.gravity, total_mass)

    def _sort(self) -> None:
        self._store.sort()
        self._work_since_sort = 0

    def _compute_force(self, step: Step, start: int) -> tuple[np.ndarray, bool]:
        """The level's force field. It also rebuilds the next level, and says if there is one."""
        tree, tally, watch, number = self.tree, self._tally, self.watch, step.level
        level = tree.levels[number]
        particles, home = self._store.tail(start)
        mass = deposit(level, particles.position, particles.mass, home, self._unit)
        peak = heaviest_cell(mass, level.own_live) * self._poisson.density_of_unit(number)
        tally.peak_density[number] = max(tally.peak_density[number], peak)
        self._work += balance.PARTICLE_COST * len(home)
        self._work += balance.oct_cost(number, self.base) * len(level.own_live)
        watch.charge("deposit")

        lead = self._lead[number] if number == step.top else 0.0
        try:
            potential = self._poisson.solve(number, mass, lead, not step.last)
        except ConvergenceError as error:
            raise ConvergenceError(f"level {number} at a = {step.a:.6g}: {error}") from None
        watch.charge("fft" if number == self.base else "multigrid")

        split = np.zeros(level.size, np.uint8)
        if self._rule.refines and number < self.parameters.mesh.max_level:
            no_masses = np.empty((len(home), 0), np.float32)
            counts, marked, unit = mass, None, self._unit
            if not particles.equal_masses:
                counts = deposit(level, particles.position, no_masses, home, unit)
            if self._rule.marks:
                rows = np.flatnonzero(particles.marks[:, 0])
                position = particles.position.take(rows, 0)
                marked = deposit(level, position, no_masses[: len(rows)], home[rows], unit)
            speed = self._past.speed
            contents = Contents(
                particles, home, counts, mass, marked, unit, speed, step.a, self._box
            )
            split = choose_splits(tree, number, self._rule, contents, step.last)
            del contents, counts, marked
        del mass
        child = tree.split(number, split)
        watch.charge("refine")

        force, energy = force_field(level, potential, split, with_shell=number == step.top)
        tally.potential += energy if step.top == self.base else 0.0
        watch.charge("force")
        return force, child is not None

    def _kick_and_drift(self, step: Step, start: int, force: np.ndarray) -> int:
        """Returns how many particles stay on the level; the rest now follow them in the store."""
        number, top, tally = step.level, step.top, self._tally
        due = (0 if top == self.base else top) if number == top else AWAITING_KICK
        push = Push(number, due, step.closing, step.opening, step.drift)
        level = self.tree.levels[number]
        finer = self.tree.levels.get(number + 1, level).neighbours
        particles, home = self._store.tail(start)
        kinetic, speed, strays = push_particles(
            particles, home, push, level.neighbours, force, level.children, finer
        )
        tally.speed = max(tally.speed, speed)
        tally.kinetic += kinetic if top == self.base else 0.0
        tally.checksum += kinetic
        tally.strays += strays
        staying = hand_down(particles, home) if len(level.children) else len(home)
        self.watch.charge("move")
        return staying
