"""The solver that the parameters name."""

from nova_mpi.core.particles import Box
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.mesh.solver import MeshSolver
from nova_mpi.gravity.solver import Saved, Solver
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.rule import Rule


def make_solver(
    parameters: Parameters, box: Box, store: ParticleStore, rule: Rule, saved: Saved | None = None
) -> Solver:
    """It takes over the particles in `store`, on whatever ranks they are. Collective."""
    return MeshSolver(parameters, box, store, rule, saved)
