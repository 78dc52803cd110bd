"""A refined level's potential: the parent's, interpolated, plus the detail that multigrid adds.

Solving for the detail alone lets single precision reach a small residual, and makes the
boundary condition zero.
"""

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.compiled.simd import (
    Vector,
    flip,
    largest,
    load,
    load_integers,
    magnitude,
    maximum,
    splat,
    store,
    where,
)
from nova_mpi.gravity.mesh import multigrid
from nova_mpi.gravity.mesh.grids import Grids
from nova_mpi.mesh.level import Level, new_field
from nova_mpi.mesh.octs import Neighbours, across, beside, neighbour, upper
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters.schema import Gravity

# A residual in δ that always passes. On a level that fills the box, no potential can balance the
# mean of the rounding errors.
_ROUNDING = 1e-6


def interpolate(parent: Level, parent_potential: np.ndarray, level: Level) -> np.ndarray:
    """The parent's potential on all the octs held, trilinearly."""
    potential = new_field(level.size)
    _interpolate(parent.neighbours, parent_potential, level.parent_cell, potential)
    return potential


def add_detail(
    comm: Comm,
    level: Level,
    grids: Grids,
    potential: np.ndarray,
    detail: np.ndarray,
    mass: np.ndarray,
    density_of_unit: float,
    settings: Gravity,
) -> int:
    """Makes `potential` solve Poisson's equation in the live octs. Returns the cycles taken.

    `detail` comes in as the first guess, and goes out as what was added.
    """
    owned = grids.members[: grids.bounds[0, 3]]
    spacing = 0.5**level.number
    scale = _set_source(
        owned, level.neighbours, potential, mass, density_of_unit, spacing, grids.source
    )
    scale = max(scale, _ROUNDING * spacing**2 / settings.tolerance)
    detail.take(grids.members, axis=0, out=grids.solution[: len(grids.members)], mode="clip")
    cycles = multigrid.solve(comm, grids, scale, settings.tolerance, settings.max_cycles)
    _keep_solution(grids.members, grids.solution, detail, potential)
    return cycles


@inline
def _refine(own: Vector, neighbour: Vector, side: int, axis: int) -> Vector:
    """Along one axis, the two halves of the cells on one `side` of an oct."""
    ours = upper(axis) if side else ~upper(axis)
    nearest = where(ours, own, flip(own, axis))
    return nearest + (where(ours, flip(neighbour, axis), own) - nearest) * 0.25


@kernel
def _interpolate(
    neighbours: Neighbours, coarse: np.ndarray, parent_cell: np.ndarray, fine: np.ndarray
) -> None:
    for row in range(1, len(fine)):
        parent, cell = parent_cell[row] >> 3, parent_cell[row] & 7
        x, y, z = cell >> 2, cell >> 1 & 1, cell & 1
        plane = last_plane = line = last_line = splat(0.0)
        for i in range(2):
            for j in range(2):
                step = i * (32 * x - 16) + j * (8 * y - 4)
                own = load(coarse, neighbour(neighbours, parent, step))
                other = load(coarse, neighbour(neighbours, parent, step + 2 * z - 1))
                last_line, line = line, _refine(own, other, z, 2)
            last_plane, plane = plane, _refine(last_line, line, y, 1)
        store(fine, row, _refine(last_plane, plane, x, 0))


@kernel
def _set_source(
    members: np.ndarray,
    neighbours: Neighbours,
    potential: np.ndarray,
    mass: np.ndarray,
    density_of_unit: float,
    spacing: float,
    source: np.ndarray,
) -> float:
    """b = h² (∇²φ − δ), for −h² ∇²u = b. Returns the largest |b|."""
    worst = splat(0.0)
    for i in range(1, len(members)):
        row = members[i]
        own, b = load(potential, row), (1.0 - load_integers(mass, row) * density_of_unit)
        b = b * (spacing * spacing)
        for axis in range(3):
            below, beyond = beside(neighbours, row, axis)
            outside = across(potential, below, beyond, axis)
            # Differences of neighbouring values are exact, where their sum would round.
            b = b + ((outside - own) + (flip(own, axis) - own))
        store(source, i, b)
        worst = maximum(worst, magnitude(b))
    return largest(worst)


@kernel
def _keep_solution(
    members: np.ndarray, solution: np.ndarray, detail: np.ndarray, potential: np.ndarray
) -> None:
    for i in range(1, len(members)):
        store(detail, members[i], load(solution, i))
        store(potential, members[i], load(potential, members[i]) + load(solution, i))
