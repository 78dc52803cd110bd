"""The coarse grids of multigrid: a refined level's region, as its ancestors' cells see it.

Each grid's equation is (neighbours + sink) u − Σ u_neighbour = b, over a cell's active neighbours.
The sink stands for the boundary, where u = 0. It keeps the boundary where the finest grid has it
(compare Guillet & Teyssier 2011); without that, convergence stalls on ragged regions.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load, store
from nova_mpi.compiled.jit import inline, kernel, lean_routine
from nova_mpi.compiled.native import tables
from nova_mpi.compiled.simd import above, flip, maximum, splat, total, where
from nova_mpi.gravity.mesh.grid_halos import BLACK, BOTH, CUT, colour_of, grid_halos
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import across, beside
from nova_mpi.parallel.halo import ADD_FLOATS, COPY, Halo, exchange
from nova_mpi.parallel.messages import RECEIVE, SEND

COARSE_CELL = 6  # the column of `Grids.links` after the six faces
_GHOST = 2
FILLED, SINK = 0, 1  # a region has these two rows for each oct
COARSEST_LEVEL = 2  # the last on which octs can be coloured red and black


class Grids(NamedTuple):
    """All grids end to end, finest first, so that one call of a kernel runs a whole cycle.

    A grid's rows are the void, its red octs, its black octs, and the ghosts. Links and halos count
    from its own void.
    """

    members: np.ndarray  # for each row of the finest grid, the level's row
    bounds: np.ndarray  # (grids, 4): first row, first halo row, first black oct, first ghost
    links: np.ndarray  # (n, 8) uint32: the rows below and beyond along each axis; `COARSE_CELL`
    inverse_diagonal: np.ndarray  # 0 in inactive cells
    solution: np.ndarray
    source: np.ndarray
    halo_rows: np.ndarray
    halo_starts: np.ndarray  # `Halo.starts` of `grid_halos`, for each grid that is spread
    line: np.ndarray  # `Comm.line`


@kernel
def choose_octs(cells: np.ndarray, level: Level, depth: int) -> tuple[np.ndarray, int, int]:
    """The level's rows that hold any rank's `cells`, in a grid's order; and where the black octs
    and the ghosts begin."""
    codes, own, halo = level.codes, level.own, level.halo
    occupied = np.zeros((len(codes), 1), np.float32)
    for cell in cells:
        occupied[cell >> 3, 0] = 1
    if depth:  # the finest grid's are the rank's own
        exchange(halo, tables((occupied,)), RECEIVE, ADD_FLOATS)
    exchange(halo, tables((occupied,)), SEND, COPY)
    is_own = np.zeros(len(codes), np.bool_)
    for row in own:
        is_own[row] = True
    found, count = np.empty(len(codes), np.uint32), 0
    for row in range(1, len(codes)):
        found[count] = row
        count += occupied[row, 0] != 0
    kinds, cursor = np.empty(count, np.uint8), np.ones(_GHOST + 1, np.int64)
    for i in range(count):
        kinds[i] = colour_of(codes[found[i]]) if is_own[found[i]] else _GHOST
        cursor[BLACK] += kinds[i] < BLACK
        cursor[_GHOST] += kinds[i] < _GHOST
    black, ghost = cursor[BLACK], cursor[_GHOST]
    members = np.empty(count + 1, np.uint32)
    members[0] = 0
    for i in range(count):
        members[cursor[kinds[i]]] = found[i]
        cursor[kinds[i]] += 1
    return members, black, ghost


@kernel
def make_grid(
    members: np.ndarray,
    ghost: int,
    level: Level,
    depth: int,
    fine_cells: np.ndarray,
    fine_links: np.ndarray,
    fine_region: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """A grid's links, region, inverse diagonal and halos, and whether any cell is active."""
    neighbours, line = level.neighbours, level.halo.line
    index = np.zeros(len(level.codes), np.uint32)
    for row in range(len(members)):
        index[members[row]] = row
    links = np.zeros((len(members), 8), np.uint32)
    for row in range(1, len(members)):
        for axis in range(3):
            below, beyond = beside(neighbours, members[row], axis)
            links[row, 2 * axis], links[row, 2 * axis + 1] = index[below], index[beyond]
    ghosts, starts = grid_halos(level, index, members, links)

    region = np.zeros((len(members), 16), np.float32)
    if depth == 0:
        for row in range(1, len(members)):
            store(region, 2 * row + FILLED, splat(1.0))
    else:
        for i in range(len(fine_cells)):
            cell = 8 * index[fine_cells[i] >> 3] + (fine_cells[i] & 7)
            adopt(fine_links, fine_region, i + 1, region, cell)
        # Exact, since each cell has one source.
        exchange(Halo(ghosts, starts[CUT], line), tables((region,)), RECEIVE, ADD_FLOATS)
        exchange(Halo(ghosts, starts[BOTH], line), tables((region,)), SEND, COPY)

    inverse_diagonal = np.zeros((len(members), 8), np.float32)
    active = set_diagonal(links, ghost, region, depth, inverse_diagonal)
    return links, region, inverse_diagonal, ghosts, starts, active


@inline
def adopt(
    fine_links: np.ndarray, fine_region: np.ndarray, fine: int, region: np.ndarray, cell: int
) -> None:
    """Makes an oct of the finer grid the content of a cell, 8 × row + cell, of the next."""
    fine_links[fine, COARSE_CELL] = cell
    region[cell >> 3, 8 * FILLED + (cell & 7)] = total(load(fine_region, 2 * fine + FILLED)) / 8
    region[cell >> 3, 8 * SINK + (cell & 7)] = total(load(fine_region, 2 * fine + SINK))


@lean_routine
def set_diagonal(
    links: np.ndarray,
    ghost: int,
    region: np.ndarray,
    depth: int,
    inverse_diagonal: np.ndarray,
) -> bool:
    """A cell is active if the region fills more than half of it. Returns whether any is.

    The sink comes in as the sum over each cell's children, and goes out as the cell's own.
    """
    # The finest grid has u = 0 at the centres of the shell's cells, half a cell out.
    beyond_face, any_active = 1 / (2 << depth), 0
    for row in range(1, ghost):
        own = load(region, 2 * row + FILLED)
        neighbours = wall = splat(0.0)
        for axis in range(3):
            below, beyond = links[row, 2 * axis], links[row, 2 * axis + 1]
            outside = across(region, 2 * below + FILLED, 2 * beyond + FILLED, axis)
            for other in (outside, flip(own, axis)):
                is_active = above(other, 0.5)
                neighbours = neighbours + where(is_active, 1.0, 0.0)
                distance = own + other + (beyond_face - 0.5)  # to a flat boundary, in cells
                wall = wall + where(is_active, 0.0, 1.0 / distance)
        # A hole smaller than a cell makes no wall, but still drains it: through the children's
        # sinks, in series with the extra resistance of a cell twice as large.
        drain = 1.0 / (2.0 / load(region, 2 * row + SINK) + 0.25)
        active = above(own, 0.5)
        sink = where(active, maximum(wall, drain), 0.0)
        store(region, 2 * row + SINK, sink)
        store(inverse_diagonal, row, where(active, 1.0 / (neighbours + sink), 0.0))
        any_active |= active
    return any_active != 0
