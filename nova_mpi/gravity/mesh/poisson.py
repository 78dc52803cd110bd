"""The potential of each level in turn, from the base down."""

import numpy as np

from nova_mpi.gravity.mesh import refined
from nova_mpi.gravity.mesh.base import BaseSolver
from nova_mpi.gravity.mesh.grids import Grids
from nova_mpi.gravity.mesh.multigrid import Outcome
from nova_mpi.gravity.mesh.vast_grids import build_grids
from nova_mpi.mesh.fields import Fields
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.fft import FFT
from nova_mpi.parameters.schema import Gravity


class PoissonSolver:
    """Keeps what outlives one solve. It serves one tree."""

    def __init__(self, tree: Tree, fft: FFT, settings: Gravity, total_mass: int) -> None:
        self.tree, self.settings, self.total_mass = tree, settings, total_mass
        self.outcome: Outcome = 0, 0.0  # of the last multigrid solve, on this rank
        self._base = BaseSolver(tree.comm, fft, tree.levels[tree.base])
        # The levels that will be solved again as they are, with the grids of any vast islands.
        self._unchanged: dict[int, Grids | None] = {}
        # By level: the potential at another time, and that time as a `lead`.
        self._previous: dict[int, tuple[np.ndarray, float]] = {}

    def density_of_unit(self, number: int) -> float:
        """ρ/ρ̄ in a cell of the level that holds one integer unit of mass."""
        return 8.0**number / self.total_mass

    def end_base_step(self) -> None:
        """Frees the earlier potentials, which only a level's later steps could have used."""
        self._previous.clear()

    def solve(
        self, number: int, mass: np.ndarray, lead: float, again: bool, together: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A level's potential, shell included, and its last. The caller must fill the ghosts of
        both before the next level is solved; the last has no rows if its own are filled already.

        The parent's potential is extrapolated by `lead` times its last change. `again` says that
        the level will be solved once more before it is rebuilt. `together` is as for `Tree.split`.
        """
        tree, density, settings = self.tree, self.density_of_unit(number), self.settings
        codes, last, detail, marks = tree.fields[number]
        self._previous.pop(number, None)
        is_new = number not in self._unchanged  # and so the ghosts of `last` are not filled
        if number == tree.base:
            potential, self._unchanged[number] = self._base.solve(mass, density), None
        else:
            level, shares, above = tree.levels[number], tree.shares[number], number - 1
            boundary = tree.fields[above].potential
            other, then = self._previous.pop(above) if lead else (boundary, -1.0)
            parent = refined.Parent(tree.levels[above].neighbours, boundary, other, -lead / then)
            if lead and again:
                self._previous[above] = other, lead
            potential, self.outcome = refined.solve_hosted(
                parent,
                level,
                shares,
                mass,
                density,
                detail,
                settings.tolerance,
                settings.max_cycles,
            )
            grids = self._unchanged.pop(number, None)
            if is_new and together and tree.comm.any(len(shares.vast) > 0):
                grids = build_grids(tree, number, shares.vast)
            if grids:
                cycles, residual = refined.solve_vast(
                    tree.comm, level, grids, potential, mass, density, detail, settings
                )
                self.outcome = max(cycles, self.outcome[0]), max(residual, self.outcome[1])
            if again:
                self._unchanged[number] = grids
        self._previous[number] = last, -1.0
        tree.fields[number] = Fields(codes, potential, detail, marks)
        return potential, last if is_new else last[:0]
