"""The solver that the parameters name."""

from nova_mpi.core.particles import Box
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh.solver import MeshSolver
from nova_mpi.gravity.solver import Saved, Solver
from nova_mpi.gravity.tree.settings import complete_tree
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.rule import Rule, complete_refinement


def complete_gravity(parameters: Parameters, box: Box) -> Parameters:
    """Fills in the solver's defaults that depend on the particles."""
    complete = complete_tree if parameters.gravity.solver == "tree" else complete_refinement
    return complete(parameters, box)


def make_solver(
    parameters: Parameters, box: Box, store: ParticleStore, rule: Rule, saved: Saved | None = None
) -> Solver:
    """It takes over the particles in `store`, on whatever ranks they are. Collective."""
    if parameters.gravity.solver == "tree":
        from nova_mpi.gravity.tree.solver import TreeSolver  # a mesh run loads none of its kernels

        return TreeSolver(parameters, box, store, saved)
    return MeshSolver(parameters, box, store, rule, saved)
