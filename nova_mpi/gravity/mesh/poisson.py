"""The potential of each level in turn, from the base down."""

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.simd import above, load, store, where
from nova_mpi.gravity.mesh import refined
from nova_mpi.gravity.mesh.base import BaseSolver
from nova_mpi.gravity.mesh.grids import Grids, build_grids
from nova_mpi.mesh.fields import Fields
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.fft import FFT
from nova_mpi.parameters.schema import Gravity


class PoissonSolver:
    """Keeps what outlives one solve. It serves one tree."""

    def __init__(self, tree: Tree, fft: FFT, settings: Gravity, total_mass: int) -> None:
        self.tree, self.settings, self.total_mass = tree, settings, total_mass
        self.cycles = 0  # of the last multigrid solve
        self._base = BaseSolver(tree.comm, fft, tree.levels[tree.base])
        self._grids: dict[int, Grids] = {}
        self._previous: dict[int, np.ndarray] = {}

    def density_of_unit(self, number: int) -> float:
        """ρ/ρ̄ in a cell of the level that holds one integer unit of mass."""
        return 8.0**number / self.total_mass

    def end_base_step(self) -> None:
        """Frees the earlier potentials, which only a level's second step could have used."""
        self._previous.clear()

    def solve(self, number: int, mass: np.ndarray, lead: float, again: bool) -> np.ndarray:
        """A level's potential, with its ghosts and shell. Collective.

        The parent's potential is extrapolated by `lead` times its last change. `again` says that
        the level will be solved once more before it is rebuilt.
        """
        tree = self.tree
        fields = tree.fields[number]
        self._previous.pop(number, None)
        if number == tree.base:
            potential = self._base.solve(mass, self.density_of_unit(number))
        else:
            level, boundary = tree.levels[number], tree.fields[number - 1].potential
            if lead:
                _extrapolate(boundary, self._previous[number - 1], lead)
                boundary = self._previous.pop(number - 1)
            potential = refined.interpolate(tree.levels[number - 1], boundary, level)
            grids = self._grids.pop(number, None) or build_grids(tree, number)
            self.cycles = refined.add_detail(
                tree.comm,
                level,
                grids,
                potential,
                fields.detail,
                mass,
                self.density_of_unit(number),
                self.settings,
            )
            if again:
                self._grids[number] = grids
        self._previous[number] = fields.potential
        tree.fields[number] = Fields(fields.codes, potential, fields.detail, fields.marks)
        return potential


@kernel
def _extrapolate(now: np.ndarray, before: np.ndarray, lead: float) -> None:
    """Overwrites `before`. An oct with no past, marked by NaN, keeps its present value."""
    for row in range(len(now)):
        change = load(now, row) - load(before, row)
        store(before, row, load(now, row) + where(above(change, -np.inf), change, 0.0) * lead)
