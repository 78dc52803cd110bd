"""What a refinement rule states about itself, and how a run finds the one that it names."""

from abc import ABC, abstractmethod
from functools import partial
from importlib import import_module
from math import floor, log2
from typing import ClassVar, Protocol

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.cells import Cells


class RefinementRule(Protocol):
    """Any callable of this form is a rule."""

    def __call__(self, cells: Cells) -> np.ndarray:
        """For each cell, 0 or False to leave it whole. 1 to 255 or True splits it, and comes back
        as `cells.memory` at the level's next step."""


_BY_NAME: dict[str, type["Rule"]] = {}


class Rule(ABC):
    """A built-in rule is `class Mine(Rule, name="mine")`, in `rules/mine.py`."""

    name: str
    coarsening: ClassVar[int] = 0  # levels by which its base mesh is coarser than the particles
    refines: ClassVar[bool] = True
    marks = 0  # the columns of `Particles.marks` that it needs
    needs_marked = False  # it is asked only about cells with marked particles

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            cls.name, _BY_NAME[name] = name, cls

    def __init__(self, parameters: Parameters) -> None:
        assert parameters.mesh.base_level is not None, "call complete_refinement first"
        self.settings, self.base_level = parameters.refinement, parameters.mesh.base_level

    @classmethod
    def complete(cls, parameters: Parameters) -> Parameters:
        """Fills in the rule's own keys whose defaults depend on others."""
        return parameters

    def describe(self) -> str:
        return f"{self.name}, N_c = {self.settings.min_particles:g}"

    def adapt(self, spacing: float) -> None:  # noqa: B027
        """Tells it, before any other call, the spacing of the lightest particles, in boxes."""

    def mark(self, comm: Comm, particles: Particles, box: Box) -> np.ndarray:
        """`Particles.marks`, from particles that have barely moved. Collective."""
        return np.zeros((particles.size, self.marks), np.uint8)

    def counts_marked(self, level: int) -> bool:
        """Whether it reads `Cells.marked` on this level, which costs a second deposit."""
        return self.marks > 0

    def min_particles(self, level: int) -> float:
        """The rule is asked about a level's cells that hold at least this many."""
        return self.settings.min_particles

    @abstractmethod
    def __call__(self, cells: Cells) -> np.ndarray:
        """As `RefinementRule`."""


class _UserRule(Rule):
    def __init__(self, parameters: Parameters, judge: RefinementRule) -> None:
        super().__init__(parameters)
        self._judge, self.name = judge, str(name_of(judge))

    def __call__(self, cells: Cells) -> np.ndarray:
        return self._judge(cells)


def name_of(rule: RefinementRule | None) -> str | None:
    """Of a user's own rule."""
    return None if rule is None else getattr(rule, "__name__", type(rule).__name__)


def default_base_level(parameters: Parameters, box: Box) -> int:
    """In a zoom, it suits the heaviest particles."""
    zoom = parameters.zoom
    count = (parameters.finest_side >> zoom.depth) ** 3 if zoom.levels else box.particle_count
    level = round(log2(count) / 3) - _built_in(parameters).coarsening
    level += parameters.mesh.extra_levels
    return max(2, min(level, parameters.mesh.max_level))


def complete_refinement(parameters: Parameters, box: Box) -> Parameters:
    """Fills in the levels and the rule's defaults."""
    mesh = parameters.mesh
    if mesh.smallest_cell:
        side = parameters.finest_side if parameters.zoom.levels else box.particle_count ** (1 / 3)
        finest = floor(log2(side / mesh.smallest_cell) + 1e-9)
        finest = min(mesh.max_level, max(finest, mesh.base_level or 2))
        parameters = parameters.replace("mesh", max_level=finest)
    if parameters.mesh.base_level is None:
        parameters = parameters.replace("mesh", base_level=default_base_level(parameters, box))
    return _built_in(parameters).complete(parameters)


def make_rule(parameters: Parameters, own: RefinementRule | None = None) -> Rule:
    """The user's `own` rule, or else the one that the parameters name."""
    from nova_mpi.refinement.zoom import Zoomed

    if own is None and (name := parameters.refinement.user_rule):
        raise parameters.error(
            "refinement.user_rule",
            f"{name} is a rule in Python. Pass it to nova_mpi.run as `rule`, or remove this key",
        )
    make = _built_in(parameters) if own is None else partial(_UserRule, judge=own)
    return Zoomed(parameters, make) if parameters.zoom.levels else make(parameters)


def _built_in(parameters: Parameters) -> type[Rule]:
    import_module(f"nova_mpi.refinement.rules.{parameters.refinement.rule}")
    return _BY_NAME[parameters.refinement.rule]
