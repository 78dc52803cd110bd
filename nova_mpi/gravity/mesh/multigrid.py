"""V-cycles for Poisson's equation on a ragged region, with u = 0 around it.

The fine grids of a vast region are *spread* over the ranks, which exchange ghosts after each
colour. Every rank has the others whole. No step depends on the order of the octs within a colour,
so the result is the same on any number of ranks.
"""

from typing import Any

import numpy as np

from nova_mpi.compiled.access import load, store
from nova_mpi.compiled.jit import inline, kernel, lean_routine
from nova_mpi.compiled.lanes import Vector
from nova_mpi.compiled.native import items, tables
from nova_mpi.compiled.simd import (
    above,
    add_product,
    flip,
    largest,
    magnitude,
    maximum,
    splat,
    total,
    where,
)
from nova_mpi.gravity.mesh.grid_halos import BLACK, CUT, RED
from nova_mpi.gravity.mesh.grids import COARSE_CELL, Grids
from nova_mpi.mesh.octs import across
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import ADD_FLOATS, COPY, Halo, exchange
from nova_mpi.parallel.messages import RECEIVE, SEND

Outcome = tuple[int, float]  # the cycles taken, and the residual over its scale

_EVEN_CELLS = 0x69  # x + y + z is even
_OVER_RELAXATION = 1.15
# [axis, side, cell]: a quarter cell over two cells, signed for the way to the parent's face.
_SLOPES = np.where(np.indices((2, 2, 2)).reshape(3, 1, 8) == [[0], [1]], 1, -1).astype("f4") / 8
# Numba would compile a routine anew for each plain int.
_FINEST: Any = np.int64(0)
_SWEEPS: Any = np.int64(2)  # before and after each coarse correction
# A sweep of a coarse grid that is spread costs two exchanges, and a second saves few cycles.
_SPREAD_SWEEPS: Any = np.int64(1)


def solve(comm: Comm, grids: Grids, scale: float, tolerance: float, max_cycles: int) -> Outcome:
    """Improves the finest grid's solution until no residual exceeds `tolerance` × the largest
    `scale` of any rank. Its ghosts need not be filled. Collective."""
    cycles, spread = 0, len(grids.halo_starts)
    while True:
        residual, scale = comm.max((_finish_cycle(grids, cycles > 0), scale)).tolist()
        if residual <= tolerance * scale or cycles == max_cycles:
            return cycles, residual / scale
        cycles += 1
        _start_cycle(grids)
        for first, _, _, rows in grids.bounds[spread : spread + 1].tolist():
            source = grids.source[first : first + rows]
            source[:] = comm.sum(source)  # exact: each cell has one source


@kernel
def _start_cycle(grids: Grids) -> None:
    """Down through the coarse grids that are spread."""
    for depth in range(1, len(grids.halo_starts)):
        _share(grids, depth, CUT, grids.source, RECEIVE)
        _smooth(grids, depth, _SPREAD_SWEEPS)
        _restrict_residual(grids, depth)


@kernel
def _finish_cycle(grids: Grids, correct: bool) -> float:
    if not correct:
        _share(grids, _FINEST, BLACK, grids.solution, SEND)
    return cycle(grids, correct)


@lean_routine
def cycle(grids: Grids, correct: bool) -> float:
    """Corrects for the residual that was last restricted, if asked to, and smooths.

    Returns the largest residual that is left, and restricts all.
    """
    coarsest, spread = len(grids.bounds) - 1 if correct else 0, len(grids.halo_starts)
    for depth in range(max(spread, 1), coarsest + 1):
        _smooth(grids, depth, _SWEEPS)
        if depth < coarsest:
            _restrict_residual(grids, depth)
    for depth in range(coarsest, 0, -1):
        _smooth(grids, depth, _SPREAD_SWEEPS if depth < spread else _SWEEPS)
        _prolong(grids, depth - 1)
        _share(grids, depth - 1, BLACK, grids.solution, SEND)  # red octs go first, and read these
    _smooth(grids, _FINEST, 2 * _SWEEPS - 1 if correct else 1)
    return _restrict_residual(grids, _FINEST)


@lean_routine
def _smooth(grids: Grids, depth: int, sweeps: int) -> None:
    for _ in range(sweeps):
        for colour in (RED, BLACK):
            _relax(grids, depth, colour)
            _share(grids, depth, colour, grids.solution, SEND)


@inline
def _view(grids: Grids, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One grid's links, inverse diagonal, solution and source. Past the last, they are empty."""
    first = grids.bounds[depth, 0] if depth < len(grids.bounds) else len(grids.links)
    stop = grids.bounds[depth + 1, 0] if depth + 1 < len(grids.bounds) else len(grids.links)
    rows = slice(first, stop)
    return grids.links[rows], grids.inverse_diagonal[rows], grids.solution[rows], grids.source[rows]


@lean_routine
def _share(grids: Grids, depth: int, colour: int, field: np.ndarray, outgoing: int) -> None:
    if depth < len(grids.halo_starts):
        first, first_ghost = grids.bounds[depth, 0], grids.bounds[depth, 1]
        halo = Halo(grids.halo_rows[first_ghost:], grids.halo_starts[depth, colour], grids.line)
        exchange(halo, tables((field[first:],)), outgoing, COPY if outgoing == SEND else ADD_FLOATS)


@inline
def _outer_sum(u: np.ndarray, links: np.ndarray, row: int) -> Vector:
    """For each cell, the sum of its three neighbours in other octs."""
    faces, first = items(links), 8 * np.int64(row)
    return (
        across(u, faces[first], faces[first + 1], 0)
        + across(u, faces[first + 2], faces[first + 3], 1)
        + across(u, faces[first + 4], faces[first + 5], 2)
    )


@inline
def _inner_sum(u: Vector) -> Vector:
    """For each cell, the sum of its three neighbours in the same oct."""
    return flip(u, 2) + flip(u, 1) + flip(u, 0)


@inline
def _relax(grids: Grids, depth: int, colour: int) -> None:
    """Gauss–Seidel on the octs of one colour: in registers, even cells and then odd cells."""
    links, inverse_diagonal, u, source = _view(grids, depth)
    black, ghost = grids.bounds[depth, 2], grids.bounds[depth, 3]
    start, stop = (1, black) if colour == RED else (black, ghost)
    for row in range(np.uint64(start), np.uint64(stop)):
        old, weight = load(u, row), load(inverse_diagonal, row) * _OVER_RELAXATION
        outer = load(source, row) + _outer_sum(u, links, row)
        fixed = add_product(old * (1 - _OVER_RELAXATION), outer, weight)
        even = add_product(fixed, _inner_sum(old), weight)  # only an even cell's value counts
        store(u, row, where(_EVEN_CELLS, even, add_product(fixed, _inner_sum(even), weight)))


@lean_routine
def _restrict_residual(grids: Grids, depth: int) -> float:
    """Sets up the next grid's problem, if there is one. Returns the largest residual."""
    links, inverse_diagonal, u, source = _view(grids, depth)
    _, _, coarse_u, coarse_source = _view(grids, depth + 1)
    for row in range(len(coarse_u)):
        store(coarse_u, row, splat(0.0))
        store(coarse_source, row, splat(0.0))
    worst = splat(0.0)
    for row in range(1, grids.bounds[depth, 3]):
        own, inverse = load(u, row), load(inverse_diagonal, row)
        residual = load(source, row) + _outer_sum(u, links, row) + _inner_sum(own) - own / inverse
        residual = where(above(inverse, 0.0), residual, 0.0)
        worst = maximum(worst, magnitude(residual))
        if len(coarse_source):
            # The mean of eight cells, times four because the equation is scaled by h².
            items(coarse_source)[items(links)[8 * row + COARSE_CELL]] = total(
                residual
            ) * np.float32(0.5)
    return largest(worst)


@inline
def _prolong(grids: Grids, depth: int) -> None:
    """Adds the coarse cell's value, and its central slope times a quarter cell."""
    links, inverse_diagonal, u, _ = _view(grids, depth)
    coarse_links, _, coarse, _ = _view(grids, depth + 1)
    for row in range(1, grids.bounds[depth, 3]):
        cell = np.int64(items(links)[8 * row + COARSE_CELL])
        correction = splat(items(coarse)[cell])
        for axis in range(3):
            side, mirror = cell >> (2 - axis) & 1, cell ^ 4 >> axis
            beside = np.int64(items(coarse_links)[(cell & ~7) + 2 * axis + side])
            outward = items(coarse)[8 * beside + (mirror & 7)] - items(coarse)[mirror]
            correction = add_product(correction, load(_SLOPES, 2 * axis + side), outward)
        active = above(load(inverse_diagonal, row), 0.0)
        store(u, row, load(u, row) + where(active, correction, 0.0))
