"""The cells that a refinement rule is asked about."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import Box, Particles
from nova_mpi.mesh.fields import PARENTS, SPLIT
from nova_mpi.mesh.octs import cell_centres
from nova_mpi.mesh.tree import Tree
from nova_mpi.refinement import anisotropy
from nova_mpi.refinement.moments import covariances


class Contents(NamedTuple):
    """The particles on a level at one moment."""

    particles: Particles
    home: np.ndarray  # the row of each particle's oct
    counts: np.ndarray  # (octs, 8) int64: cloud-in-cell counts, in units of 1 / `unit`
    mass: np.ndarray  # the same for mass, in mean particle masses
    marked: np.ndarray  # the same for marked particles; no rows if the rule has no marks
    unit: int
    speed: float  # about the largest momentum in the box
    a: float
    box: Box


class Flow(NamedTuple):
    """Each cell's motion along the principal axes of its velocity dispersion, hottest first."""

    variance: np.ndarray  # (n, 3), in (km/s)²
    contraction: np.ndarray  # (n, 3): −d(peculiar velocity)/dr over H; 1 is turnaround


@dataclass(eq=False)
class Cells:
    """This rank's cells on one level that hold at least N_c particles. Arrays have a row for each.

    The methods measure the cells that the mask `where` picks, or all, and give NaN for the rest.
    They exchange messages, so a rule must call them in the same order on every rank, even where
    there are no cells.
    """

    level: int
    _tree: Tree
    _contents: Contents
    _index: np.ndarray  # 8 × oct + cell

    def __len__(self) -> int:
        return len(self._index)

    @property
    def a(self) -> float:
        return self._contents.a

    @cached_property
    def count(self) -> np.ndarray:
        """The cloud-in-cell particle count."""
        return self._contents.counts.take(self._index) / self._contents.unit

    @cached_property
    def marked(self) -> np.ndarray:
        """The same, of the particles whose first mark is not 0."""
        if not len(self._contents.marked):
            return np.zeros(len(self))
        return self._contents.marked.take(self._index) / self._contents.unit

    @cached_property
    def density(self) -> np.ndarray:
        """The cloud-in-cell density over the box's mean."""
        total = self._contents.unit * self._contents.box.particle_count
        return self._contents.mass.take(self._index) * (8.0**self.level / total)

    @cached_property
    def centre(self) -> np.ndarray:
        """(n, 3), in boxes."""
        return cell_centres(self._tree.levels[self.level].codes, self._index, self.level)

    @cached_property
    def memory(self) -> np.ndarray:
        """uint8: what the rule returned for the cell one step ago; 0 if it was not asked."""
        return _verdicts(self._tree.fields[self.level].marks, self._index)

    @cached_property
    def parent(self) -> np.ndarray:
        """uint8: what the rule last returned for the cell's parent; 1 on the base level."""
        if self.level == self._tree.base:
            return np.ones(len(self), np.uint8)
        cell = self._tree.levels[self.level].parent_cell.take(self._index >> 3)
        return _verdicts(self._tree.fields[self.level - 1].marks, cell)

    @cached_property
    def was_split(self) -> np.ndarray:
        """Whether the cell was split one step ago, by the rule or as a neighbour."""
        return self._flags(SPLIT)

    @cached_property
    def pinned(self) -> np.ndarray:
        """Whether a child wants to split. The cell then stays split, whatever the rule returns."""
        return self._flags(PARENTS)

    def inertia_ratio(self, where: np.ndarray | None = None) -> np.ndarray:
        """λmax/λmin of the inertia tensor about the centre of mass: the paper's q."""
        return _spread(anisotropy.inertia_ratio(self._covariances(where, 0.0)), where)

    def flow(self, where: np.ndarray | None = None) -> Flow:
        box, a, speed = self._contents.box, self.a, self._contents.speed or 1.0
        variance, slope = anisotropy.principal_flow(self._covariances(where, speed))
        # With p = a² dx/dt, the Hubble flow would have the slope a² H.
        hubble_slope = a * a * box.cosmology.hubble(a) * 0.5**self.level / speed
        to_km_s = speed * box.velocity_unit * box.a / a
        return Flow(_spread(variance * to_km_s**2, where), _spread(-slope / hubble_slope, where))

    def _flags(self, column: int) -> np.ndarray:
        return _in_set(self._tree.fields[self.level].marks, column, self._index)

    def _covariances(self, where: np.ndarray | None, speed: float) -> np.ndarray:
        index = self._index if where is None else self._index[where]
        particles, home = self._contents[:2]
        return covariances(self._tree.levels[self.level], index, particles, home, speed)


def _spread(values: np.ndarray, where: np.ndarray | None) -> np.ndarray:
    if where is None:
        return values
    result = np.full((len(where), *values.shape[1:]), np.nan)
    result[where] = values
    return result


# A fine step has few cells, and numpy's indexing would cost more than the shape test itself.
@kernel
def _verdicts(marks: np.ndarray, index: np.ndarray) -> np.ndarray:
    verdicts = np.empty(len(index), np.uint8)
    for i in range(len(index)):
        verdicts[i] = marks[index[i] >> 3, index[i] & 7]
    return verdicts


@kernel
def _in_set(marks: np.ndarray, column: int, index: np.ndarray) -> np.ndarray:
    members = np.empty(len(index), np.bool_)
    for i in range(len(index)):
        members[i] = marks[index[i] >> 3, column] >> (index[i] & 7) & 1
    return members
