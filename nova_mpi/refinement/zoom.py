"""Refinement in a zoom: only the fine region refines deeply."""

from collections.abc import Callable

import numpy as np

from nova_mpi.core.particles import Box, Particles
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.cells import Cells
from nova_mpi.refinement.rule import Rule

_OCCUPIED = 0.5  # particles
_VOID = 1 / 16  # of the mean density


class Zoomed(Rule):
    """Gives the particles of each mass the base mesh that a uniform run of them would have.

    Another rule refines from there among the lightest, just as it would in such a run.
    """

    def __init__(self, parameters: Parameters, make: Callable[[Parameters], Rule]) -> None:
        super().__init__(parameters)
        self._fine_base = self.base_level + parameters.zoom.depth
        self._lightest = float(parameters.finest_side) ** -3  # as a share of the box's mass
        # A mesh finer than the lattice has less than a particle in a cell that must split.
        mean_count = 8.0 ** (1 - self._fine_base) / self._lightest
        self._least_count = min(_OCCUPIED, _VOID * mean_count)
        mesh = parameters.mesh.model_copy(update={"base_level": self._fine_base})
        self._rule = make(parameters.model_copy(update={"mesh": mesh}))
        self.name, self.marks = self._rule.name, self._rule.marks

    def describe(self) -> str:
        return f"{self._rule.describe()}, from level {self._fine_base} in the zoom's region alone"

    def adapt(self, spacing: float) -> None:
        self._rule.adapt(spacing)

    def mark(self, comm: Comm, particles: Particles, box: Box) -> np.ndarray:
        return self._rule.mark(comm, particles, box)

    def counts_marked(self, level: int) -> bool:
        return level >= self._fine_base and self._rule.counts_marked(level)

    def min_particles(self, level: int) -> float:
        return self._least_count if level < self._fine_base else self._rule.min_particles(level)

    def __call__(self, cells: Cells) -> np.ndarray:
        mean_mass = cells.density / (8.0**cells.level * cells.count)
        if cells.level < self._fine_base:
            return mean_mass < self._heaviest(self._fine_base - cells.level - 1)
        allowed = mean_mass < self._heaviest(0)
        return np.where(allowed, self._rule(cells), 0)

    def _heaviest(self, levels: int) -> float:
        """The largest mean mass that passes for that of particles `levels` above the lightest."""
        return self._lightest * 8 ** (levels + 0.5)
