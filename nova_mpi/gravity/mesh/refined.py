"""A refined level's potential: the parent's, interpolated, plus the detail that multigrid adds.

Solving for the detail alone lets single precision reach a small residual, and makes the
boundary condition zero.
"""

from typing import Any, NamedTuple

import numpy as np

from nova_mpi.compiled.access import load, load_integers, store
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.native import empty_field, prefetch, tables
from nova_mpi.compiled.simd import (
    above,
    add_product,
    flip,
    largest,
    magnitude,
    maximum,
    splat,
    where,
)
from nova_mpi.gravity.mesh import multigrid
from nova_mpi.gravity.mesh.grids import Grids
from nova_mpi.gravity.mesh.island_grids import solve_islands
from nova_mpi.gravity.mesh.multigrid import Outcome
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import (
    Neighbours,
    across,
    beside,
    child_place,
    coming,
    prefetch_neighbours,
    surroundings,
    upper,
)
from nova_mpi.mesh.shares import Shares
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import COPY, exchange, finish_exchange, start_exchange
from nova_mpi.parallel.messages import RECEIVE, SEND
from nova_mpi.parameters.schema import Gravity

# A residual in δ that always passes. On a level that fills the box, no potential can balance the
# mean of the rounding errors.
_ROUNDING = 1e-6


class Parent(NamedTuple):
    """The level above. Its potential is extrapolated by `lead` times its change since `before`,
    which then takes the result."""

    neighbours: Neighbours
    potential: np.ndarray
    before: np.ndarray
    lead: float


@kernel
def solve_hosted(
    parent: Parent,
    level: Level,
    shares: Shares,
    mass: np.ndarray,
    density_of_unit: float,
    detail: np.ndarray,
    tolerance: float,
    max_cycles: int,
) -> tuple[np.ndarray, Outcome]:
    """The potential: the parent's on all octs held, but solved on the own octs of the islands that
    are not vast. Only the ranks that share such an island exchange messages.

    `detail` comes in as the first guess, and goes out as what was added.
    """
    if parent.lead:
        _extrapolate(parent.potential, parent.before, parent.lead)
    boundary = parent.before if parent.lead else parent.potential
    potential = _interpolate(parent.neighbours, boundary, level)

    rows, _, slots, starts, shared, count, halo = shares
    source, solution, codes = empty_field(count), empty_field(count), np.empty(count, np.int64)
    _set_source(rows, level, potential, mass, density_of_unit, source)
    for slot in range(len(rows)):
        codes[slot] = level.codes[rows[slot]]
        store(solution, slot, load(detail, rows[slot]))
    exchange(halo, tables((codes, source, solution)), SEND, COPY)
    # Others wait for the shared islands, so those go first, and travel back during the rest.
    problem = codes, source, solution, slots
    limits = level.number, _least_scale(level.number, tolerance), tolerance, max_cycles
    cycles, residual = solve_islands(*problem, starts[: shared + 1], *limits)
    parcel = start_exchange(halo, tables((solution,)), RECEIVE)
    more_cycles, other_residual = solve_islands(*problem, starts[shared:], *limits)
    if len(halo.rows):
        finish_exchange(halo, tables((solution,)), RECEIVE, COPY, parcel)
    _keep_solution(rows, solution, detail, potential)
    return potential, (max(cycles, more_cycles), max(residual, other_residual))


def solve_vast(
    comm: Comm,
    level: Level,
    grids: Grids,
    potential: np.ndarray,
    mass: np.ndarray,
    density_of_unit: float,
    detail: np.ndarray,
    settings: Gravity,
) -> Outcome:
    """Then solves the vast islands together, each rank on its own octs. Collective."""
    owned, tolerance = grids.members[: grids.bounds[0, 3]], settings.tolerance
    scale = _vast_source(owned, level, potential, mass, density_of_unit, grids.source, tolerance)
    detail.take(owned, axis=0, out=grids.solution[: len(owned)], mode="clip")
    outcome = multigrid.solve(comm, grids, scale, tolerance, settings.max_cycles)
    _keep_solution(owned, grids.solution, detail, potential)
    return outcome


@kernel
def _vast_source(
    rows: np.ndarray,
    level: Level,
    potential: np.ndarray,
    mass: np.ndarray,
    density_of_unit: float,
    source: np.ndarray,
    tolerance: float,
) -> float:
    scale = _set_source(rows, level, potential, mass, density_of_unit, source)
    return max(scale, _least_scale(level.number, tolerance))


@inline
def _least_scale(level: int, tolerance: float) -> float:
    return _ROUNDING * 0.25**level / tolerance


@inline
def _extrapolate(now: np.ndarray, before: np.ndarray, lead: float) -> None:
    """Overwrites `before`. An oct with no past, marked by NaN, keeps its present value."""
    for row in range(len(now)):
        change = load(now, row) - load(before, row)
        store(before, row, load(now, row) + where(above(change, -np.inf), change, 0.0) * lead)


@inline
def _refine(inner: Vector, outer: Vector, axis: int) -> tuple[Vector, Vector]:
    """Along one axis, the halves of an oct's lower cells, and those of its upper cells."""
    mirror = flip(inner, axis)
    outward = add_product(inner, flip(outer, axis) - inner, 0.25)
    inward = add_product(mirror, inner - mirror, 0.25)
    return where(upper(axis), inward, outward), where(upper(axis), outward, inward)


@inline
def _refine_slab(slab: Any) -> tuple[Vector, ...]:
    """By 2y + z."""
    (inner_low, inner_high), (outer_low, outer_high) = _refine(*slab[0], 2), _refine(*slab[1], 2)
    low, high = _refine(inner_low, outer_low, 1), _refine(inner_high, outer_high, 1)
    return low[0], high[0], low[1], high[1]


@routine
def _interpolate(parents: Neighbours, coarse: np.ndarray, level: Level) -> np.ndarray:
    """Trilinearly, to a whole family at a time."""
    fine, rows = empty_field(len(level.codes)), level.neighbours.tables
    for family in range(1, len(level.families.parent)):
        prefetch_neighbours(parents, coming(level.families.parent, family))
        prefetch(rows, 64 * (family + 8) + 16)
        prefetch(rows, 64 * (family + 8) + 32)
        slabs = surroundings(coarse, None, parents, level.families.parent[family])
        inner, outer = _refine_slab(slabs[0]), _refine_slab(slabs[1])
        for cell in range(4):
            low, high = _refine(inner[cell], outer[cell], 0)
            store(fine, rows[child_place(family, cell)], low)
            store(fine, rows[child_place(family, cell + 4)], high)
    store(fine, 0, splat(0.0))
    return fine


@inline
def _set_source(
    members: np.ndarray,
    level: Level,
    potential: np.ndarray,
    mass: np.ndarray,
    density_of_unit: float,
    source: np.ndarray,
) -> float:
    """b = h² (∇²φ − δ), for −h² ∇²u = b. Returns the largest |b|."""
    neighbours, spacing, worst = level.neighbours, 0.5**level.number, splat(0.0)
    for i in range(1, len(members)):
        row, later = members[i], coming(members, i)
        prefetch_neighbours(neighbours, later)
        prefetch(mass, 8 * later)
        prefetch(potential, 8 * later)
        own, b = load(potential, row), (1.0 - load_integers(mass, row, 0) * density_of_unit)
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
