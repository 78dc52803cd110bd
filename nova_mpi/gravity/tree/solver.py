"""TreePM. The long-range force kicks once in a base step, and the short-range force once in each
particle's own step: that of level l is 2^−l of the base step. All particles drift together."""

from math import inf, log, pi, sqrt

import numpy as np

from nova_mpi.compiled.memory import keep_memory_tight, release_freed_memory
from nova_mpi.core.particles import Box, Particles
from nova_mpi.core.timing import Stopwatch
from nova_mpi.domain.cuts import balanced_cuts
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.solver import Census, Saved, Step, Totals
from nova_mpi.gravity.tree import motion
from nova_mpi.gravity.tree.cells import along_curve, count_by_cell
from nova_mpi.gravity.tree.columns import FORCE, OWN_FACTOR, OWN_SUPPORT
from nova_mpi.gravity.tree.lengths import Adapting, adapt, least_supports
from nova_mpi.gravity.tree.loan import Loan
from nova_mpi.gravity.tree.long_range import LongRange
from nova_mpi.gravity.tree.octree import build_octree, set_softenings
from nova_mpi.gravity.tree.plan import Grid
from nova_mpi.gravity.tree.settings import REACH_IN_CELLS, SUPPORT_IN_PLUMMERS, least_support
from nova_mpi.gravity.tree.short_range import Summing, sum_forces
from nova_mpi.gravity.tree.walk import find_groups, make_lists
from nova_mpi.parallel.backends import make_fft
from nova_mpi.parameters import Parameters

_STEPS_BETWEEN_MOVES = 4  # base steps: where a particle is held affects only the traffic
_CONSERVATIVE_STEP = 0.5  # over that of the other softenings
_SAMPLE = 1 << 12  # particles that stand for all of a rank's


class TreeSolver:
    """See `Solver`. Forces are kept in the tree's units: reaches, mean masses and G = 1."""

    base = 0

    def __init__(
        self, parameters: Parameters, box: Box, store: ParticleStore, saved: Saved | None = None
    ) -> None:
        assert parameters.mesh.base_level is not None
        self.comm = comm = store.comm
        self.parameters, self._box, self._store = parameters, box, store
        gravity, mesh = parameters.gravity, 2**parameters.mesh.base_level
        self._reach = REACH_IN_CELLS / mesh  # in boxes
        self._force_unit = 1 / (4 * pi * box.particle_count * self._reach**2)  # as −∇φ
        self._support = least_support(parameters, box) / self._reach
        self._adapting = Adapting(
            float(gravity.neighbours), self._support, gravity.softening == "conservative", 0.0
        )
        self._differ = gravity.softening != "fixed" or not self.particles.equal_masses
        level = (mesh // REACH_IN_CELLS).bit_length() - 1
        self._grid = Grid(level, along_curve(level), np.empty(0, np.int32))
        self._long_range = LongRange(
            comm, make_fft(comm, mesh, parameters.mesh.fft), self.particles
        )
        self.watch = Stopwatch()
        self.schedule: list[int] = []
        self._strongest = saved.scalars["strongest"] if saved else 0.0  # of the long-range forces
        self._since_moved = _STEPS_BETWEEN_MOVES
        keep_memory_tight(store.size)
        self.balance()
        if not saved:
            self._first_guess()
        if gravity.softening == "nova" and gravity.eta:
            self._adapting = self._adapting._replace(eta=gravity.eta)

    @property
    def particles(self) -> Particles:
        return self._store.tail(0)[0]

    def save(self) -> Saved:
        return Saved({"strongest": self._strongest}, np.empty(0, np.uint8))

    def balance(self) -> None:
        store = self._store
        if self._since_moved >= _STEPS_BETWEEN_MOVES:
            stride = store.size // _SAMPLE | 1
            keys = hilbert_keys(np.ascontiguousarray(self.particles.position[::stride]))
            store.redistribute(balanced_cuts(self.comm, keys, np.full(len(keys), stride)))
            store.sort()
            self._since_moved = 0
        self._since_moved += 1
        self._cost, self._forces, self._finest_met = 0.0, 0, 0
        self.watch.charge("domain")

    def longest_step(self, a: float) -> float:
        """The long-range force must change little in a base step."""
        momentum, time = self.particles.momentum, self.parameters.time
        speed = self.comm.max(float(max(momentum.max(initial=0), -momentum.min(initial=0))))
        cell = 1 / REACH_IN_CELLS
        crossing = time.courant * cell * self._reach * a * a / speed if speed else inf
        falling = sqrt(self._step_squared(a) * cell / self._strongest) if self._strongest else inf
        return min(crossing * self._box.cosmology.hubble(a), falling)

    def begin_base_step(self) -> None:
        particles = self.particles
        counts = self.comm.sum(count_by_cell(particles.position, self._grid.level))
        self._grid = self._grid._replace(counts=counts)
        self._far, self._potential = self._long_range.solve(particles)
        self._far /= self._force_unit
        release_freed_memory()  # the largest tree follows, whose arrays fit few of the FFT's gaps
        self.watch.charge("fft")

    def push(self, step: Step) -> int:
        particles, unit = self.particles, self._force_unit
        if step.level == step.top:
            self._due = self._short_range(step.top)
            motion.close_steps(particles, self._due, step.closing * unit, self._far)
            if step.level == self.base:
                self._kick_by_long_range(step)
            if step.a_end == step.a:
                return 0
            self._choose_levels(step)
        motion.open_steps(particles, self._due, step.level, step.opening * unit)
        if step.level == self._finest:
            del self._due
            motion.drift(particles.position, particles.momentum, step.drift)
        self.watch.charge("move")
        return 0 if step.level == self._finest else 2

    def end_base_step(self) -> Totals:
        checksum = 0 * float(self.particles.momentum.sum())  # NaN unless all are finite
        kinetic, potential = self.comm.sum((self._kinetic + checksum, self._potential)).tolist()
        self._strongest = self.comm.max(float(np.abs(self._far).max(initial=0)))
        del self._far
        return Totals(kinetic, potential)

    def census(self) -> Census:
        comm = self.comm
        imbalance = comm.max(self._cost) * comm.size / comm.sum(self._cost)
        return Census(self._finest_met, self._fft_cells, imbalance, self._forces)

    @property
    def _fft_cells(self) -> int:
        return len(self._grid.curve) * REACH_IN_CELLS**3

    def _first_guess(self) -> None:
        """The tree's accuracy is relative to the last force, so a run begins with a rough one."""
        particles = self.particles
        particles.level[:] = self.base  # a snapshot brings the levels of its own run
        carried = np.zeros((particles.size, OWN_FACTOR + 1 if self._differ else OWN_SUPPORT), "f4")
        carried[:, FORCE] = 1e20
        if not particles.equal_masses:
            carried[:, OWN_SUPPORT] = least_supports(self._support, particles.mass[:, 0])
        elif self._differ:
            carried[:, OWN_SUPPORT] = self._support
        self._store.set_column("carried", carried)
        self.begin_base_step()
        due = self._short_range(self.base)
        motion.close_steps(self.particles, due, np.zeros(1, np.float32), self._far)
        del self._far

    def _short_range(self, top: int) -> motion.Due:
        """The force on the particles of level `top` and finer. It updates their softenings."""
        particles, watch, gravity = self.particles, self.watch, self.parameters.gravity
        softenings = particles.carried[:, OWN_SUPPORT:]
        loan = Loan(self.comm, self._grid, particles, top)
        watch.charge("domain")
        tree, order = build_octree(loan.records(), self._grid.level, self._differ)
        groups, lists = find_groups(tree, loan.plan, self.comm.rank), make_lists(tree)
        targets = order[groups.targets]
        watch.charge("refine")

        if self._differ:
            set_softenings(tree, order, loan.borrow(softenings))
        if gravity.softening != "fixed":
            rows, found = loan.give_back(targets, adapt(tree, groups, self._adapting, lists))
            softenings[rows] = found
            set_softenings(tree, order, loan.borrow(softenings))
        del order
        watch.charge("deposit")

        conservative = self._adapting.conservative
        summing = Summing(gravity.force_accuracy, self._support, conservative, top == self.base)
        answers, energy = sum_forces(tree, groups, summing, lists)
        del tree, groups, lists
        if top == self.base:
            energy += self._self_energy()
            self._potential += (
                energy * self._force_unit * self._reach / (2 * self._box.particle_count)
            )
        self._cost += float(answers[:, 3].sum())
        self._forces += len(answers)
        watch.charge("force")
        due = motion.Due(*loan.give_back(targets, answers))
        watch.charge("domain")
        return due

    def _self_energy(self) -> float:
        """What takes the particles' own potentials, −2.8 m over the support, out of Σ m φ. If
        the lengths adapt they stay in: they are part of the energy that is conserved."""
        particles = self.particles
        if self.parameters.gravity.softening != "fixed":
            return 0.0
        if particles.equal_masses:
            return SUPPORT_IN_PLUMMERS * particles.size / self._support
        terms = particles.mass[:, 0] ** 2 / particles.carried[:, OWN_SUPPORT]
        return SUPPORT_IN_PLUMMERS * float(terms.sum(dtype=float))

    def _kick_by_long_range(self, step: Step) -> None:
        """Between the half kicks, all momenta are synchronized."""
        _, momentum, _, mass, *_ = self.particles
        momentum += self._far * np.float32(step.closing[self.base] * self._force_unit)
        squares = np.einsum("ij,ij->i", momentum, momentum)
        self._kinetic = float((squares * mass[:, 0] if mass.shape[1] else squares).sum(dtype=float))
        momentum += self._far * np.float32(step.opening * self._force_unit)

    def _choose_levels(self, step: Step) -> None:
        span = log(step.a_end / step.a)
        limit = self._step_squared(step.a) / (SUPPORT_IN_PLUMMERS * span**2)
        if self._adapting.conservative:  # or in a collapse the steps' error would hide its gain
            limit *= _CONSERVATIVE_STEP**2
        finest = motion.choose_levels(self.particles, self._due, step.top, limit, self._support)
        self._finest = self.comm.max(finest)
        self._finest_met = max(self._finest_met, self._finest)
        if not self.parameters.time.subcycle:
            self.particles.level[:] = self._finest

    def _step_squared(self, a: float) -> float:
        """(Δln a)² for a unit length and acceleration, by Δt² = 2 `step_accuracy` ε / |a|."""
        cosmology = self._box.cosmology
        acceleration = 1.5 * cosmology.omega_matter_at(a) * self._force_unit / self._reach
        return 2 * self.parameters.time.step_accuracy / acceleration
