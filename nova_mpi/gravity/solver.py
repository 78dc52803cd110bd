"""What the integrator asks of gravity, whichever solver gives it.

A solver sorts the particles into levels, each with a time step of its own. The integrator visits
the levels in turn, and tells the solver by how much to kick and drift. The solver applies the kick
itself as it finds each force, so that no acceleration need be stored.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from nova_mpi.compiled.memory import Batches
from nova_mpi.core.particles import Particles
from nova_mpi.core.timing import Stopwatch
from nova_mpi.parameters.schema import DEEPEST_LEVEL

LEVELS = DEEPEST_LEVEL + 1


class Step(NamedTuple):
    """One step of one level. A kick adds its factor × −∇φ to the momentum, where ∇²φ = δ.

    A step of no length, with `a_end == a`, only closes the last: it synchronizes the momenta.
    """

    level: int
    top: int  # the coarsest level that also starts a step at `a`
    last: bool  # whether the parent level's step ends with this one
    a: float
    a_end: float
    since: float  # the length, in ln a, of the level's last step; 0 if it has had none
    closing: np.ndarray  # float32, by a particle's last level: the half kick that ends that step
    opening: float  # the half kick that starts this step
    drift: float  # positions, in boxes, gain this × the momentum


class Totals(NamedTuple):
    """Over all ranks, at the start of a base step, in code units."""

    kinetic: float  # Σ m p², with m in mean masses; NaN if any momentum became so during the step
    potential: float  # ½ ∫ δ φ dV


class Census(NamedTuple):
    """Of a base step."""

    max_level: int
    cells: int
    imbalance: float  # the busiest rank's work over the mean
    work: int  # this rank's, in particle steps


class Saved(NamedTuple):
    """With the particles, all that a solver needs to go on with the same bits."""

    scalars: dict[str, Any]  # the same on all ranks
    records: Batches | np.ndarray  # this rank's; any rank may get them back, as an array


class Solver(Protocol):
    """Holds the particles, and spreads them over the ranks. Every method is collective."""

    base: int  # the level of the base step
    watch: Stopwatch
    # A solver whose ranks leave out the levels that they do not hold says here, by level, how
    # many steps each takes within one of its parent's. It is empty if all ranks visit the same.
    schedule: list[int]

    @property
    def particles(self) -> Particles:
        """Views, valid until the next step."""

    def balance(self) -> None:
        """Comes before each `longest_step`, and may move particles between ranks."""

    def longest_step(self, a: float) -> float:
        """The longest base step from `a`, in ln a, that keeps all levels within their limits."""

    def begin_base_step(self) -> None: ...

    def push(self, step: Step) -> int:
        """Kicks and drifts a level's particles. Returns how many steps the next level takes
        within this one, or 0 if there is no such level."""

    def end_base_step(self) -> Totals: ...

    def census(self) -> Census:
        """Of the steps since the last `balance`."""

    def save(self) -> Saved: ...
