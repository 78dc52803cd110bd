"""The kick-drift-kick leapfrog, on a hierarchy of time steps.

With p = a² dx/dt and ∇²φ = δ, the equations are dx/dt = p / a² and dp/dt = −3/2 Ωm ∇φ / a.
A level kicks and drifts its own particles, and then lets the next level take one step or more.
One force gives the half kick that ends a particle's last step and the one that starts its next.
"""

from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from math import isfinite, log, sqrt
from typing import Any, NamedTuple

import numpy as np

from nova_mpi.compiled.memory import keep_memory_tight
from nova_mpi.core.errors import NovaError
from nova_mpi.core.particles import Box, Particles
from nova_mpi.gravity.solver import LEVELS, Saved, Solver, Step
from nova_mpi.integrator.energy import EnergyBudget
from nova_mpi.integrator.steps import next_scale_factor
from nova_mpi.parameters.schema import Time


class StepReport(NamedTuple):
    step: int
    a: float
    max_level: int
    cells: int
    imbalance: float  # the busiest rank's work over the mean
    work: int  # this rank's, in particle steps
    energy_error: float  # at the step's start; at its end if that is an output
    seconds: dict[str, float]  # this rank's, by phase


@dataclass
class _Clock:
    """Where each level stands in time."""

    steps: int = 0
    synchronized: bool = True
    kicked_to: list[float] = field(default_factory=lambda: [0.0] * LEVELS)  # a; 0 if synchronized


class Leapfrog:
    """All methods are collective. To go on from a `state`, pass its scalars."""

    def __init__(
        self, gravity: Solver, box: Box, settings: Time, scalars: dict[str, Any] | None = None
    ) -> None:
        self.gravity, self.box, self._settings = gravity, box, settings
        self._clock = _Clock(**scalars["clock"]) if scalars else _Clock()
        self._energy = EnergyBudget(**scalars["energy"]) if scalars else EnergyBudget()
        self._closing = np.zeros(LEVELS, np.float32)
        if scalars is None:
            self._base_step(box.a)

    @property
    def particles(self) -> Particles:
        """Views, valid until the next step."""
        return self.gravity.particles

    @property
    def steps(self) -> int:
        return self._clock.steps

    @property
    def synchronized(self) -> bool:
        """Whether the momenta, like the positions, are those at `box.a`."""
        return self._clock.synchronized

    def state(self) -> Saved:
        """With the particles and the box, all that is needed to go on with the same bits."""
        gravity, records = self.gravity.save()
        own = {"clock": asdict(self._clock), "energy": asdict(self._energy)}
        return Saved(own | {"gravity": gravity}, records)

    def advance(self, a_limit: float) -> StepReport:
        """Takes one base step. If that ends on `a_limit`, it synchronizes the particles there."""
        gravity, a = self.gravity, self.box.a
        gravity.watch.restart()
        gravity.balance()
        span = min(self._settings.max_expansion, gravity.longest_step(a))
        a_end = next_scale_factor(a, a_limit, span)
        self._base_step(a_end)
        if a_end == a_limit:
            self._base_step(a_end)
            keep_memory_tight(self.particles.size)  # an output follows
        self._clock.steps += 1
        census = gravity.census()
        return StepReport(self.steps, a_end, *census, self._energy.error, gravity.watch.seconds)

    def _base_step(self, a_end: float) -> None:
        """From `box.a` to `a_end`. A step of no length only synchronizes."""
        a, gravity = self.box.a, self.gravity
        gravity.begin_base_step()
        self._step(gravity.base, a, a_end, top=gravity.base, last=True)
        kinetic, potential = gravity.end_base_step()
        if not isfinite(kinetic):
            raise NovaError(
                f"a particle's velocity became NaN or infinite in the step from a = {a:.6g}"
            )
        coupling = 1.5 * self.box.cosmology.omega_matter
        self._energy.update(a, kinetic / (2 * self.box.particle_count), coupling * potential * a)
        self._clock.synchronized = a_end == a
        self.box = replace(self.box, a=a_end)

    def _step(self, level: int, a: float, a_end: float, top: int, last: bool) -> None:
        """One step of a level and all below it. The arguments are those of `Step`."""
        cosmology, kicked_to = self.box.cosmology, self._clock.kicked_to
        coupling = 1.5 * cosmology.omega_matter
        since = 2 * log(a / kicked_to[level]) if kicked_to[level] else 0.0
        if level == top:
            self._closing = np.zeros(LEVELS, np.float32)
            for n, earlier in enumerate(kicked_to[top:], top):
                if earlier:
                    self._closing[n] = coupling * cosmology.kick_factor(earlier, a)
        a_half = kicked_to[level] = _middle(a, a_end)
        opening = coupling * cosmology.kick_factor(a, a_half)
        drift = cosmology.drift_factor(a, a_end)
        step = Step(level, top, last, a, a_end, since, self._closing, opening, drift)
        steps = self.gravity.push(step)
        for i, (start, end) in enumerate(pairwise(_divide(a, a_end, steps) if steps else ())):
            self._step(level + 1, start, end, level + 1 if i else top, last=i == steps - 1)
        if not steps:
            # Particles may yet arrive from finer levels, on other ranks.
            kicked_to[level + 1 :] = [0.0] * (LEVELS - level - 1)
            for n, steps in enumerate(self.gravity.schedule[level + 1 :], level + 1):
                a = _divide(a, a_end, steps)[-2]
                kicked_to[n] = _middle(a, a_end)


def _middle(a: float, a_end: float) -> float:
    return sqrt(a * a_end) if a_end > a else a


def _divide(a: float, a_end: float, steps: int) -> tuple[float, ...]:
    """The bounds of steps that are equal in ln a."""
    if steps == 2:
        return a, _middle(a, a_end), a_end
    return *(a * (a_end / a) ** (i / steps) for i in range(steps)), a_end
