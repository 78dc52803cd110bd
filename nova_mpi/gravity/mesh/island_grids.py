"""Multigrid on whole islands, each by itself and with no message.

An island is given by its octs' codes alone, in any order. Its grids are made and used at once,
while they are in the cache, and it stops by its own residual. So its solution does not depend on
which rank finds it.
"""

import numpy as np

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.simd import largest, load, magnitude, maximum, splat, store
from nova_mpi.gravity.mesh.grid_halos import BLACK, RED, colour_of
from nova_mpi.gravity.mesh.grids import COARSEST_LEVEL, FILLED, SINK, Grids, adopt, set_diagonal
from nova_mpi.gravity.mesh.multigrid import Outcome, cycle
from nova_mpi.mesh.octs import decode, encode, slot_of


@routine
def solve_islands(
    codes: np.ndarray,
    source: np.ndarray,
    solution: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    level: int,
    least_scale: float,
    tolerance: float,
    max_cycles: int,
) -> Outcome:
    """Island i is the rows `slots[starts[i]:starts[i + 1]]` of the first three arrays. Improves
    `solution` as `multigrid.solve` does, and returns the worst outcome."""
    most = 0
    for island in range(len(starts) - 1):
        most = max(most, starts[island + 1] - starts[island])
    space, filled = new_space(most, level), np.empty((0, 16), np.float32)
    most_cycles, worst = 0, 0.0
    for island in range(len(starts) - 1):
        own = slots[starts[island] : starts[island + 1]]
        grids = coarsen(space, codes, own, level, filled, np.int64(0))
        members, peak = grids.members, splat(least_scale)
        for row in range(1, len(members)):
            store(grids.source, row, load(source, members[row]))
            store(grids.solution, row, load(solution, members[row]))
            peak = maximum(peak, magnitude(load(source, members[row])))
        scale, cycles = largest(peak), 0
        while True:
            residual = cycle(grids, cycles > 0)
            if residual <= tolerance * scale or cycles == max_cycles:
                break
            cycles += 1
        for row in range(1, len(members)):
            store(solution, members[row], load(grids.solution, row))
        most_cycles, worst = max(most_cycles, cycles), max(worst, residual / scale)
    return most_cycles, worst


@inline
def _room(octs: int) -> int:
    """Rows for all of an island's grids. A contorted one that needed more would get fewer grids."""
    return 3 * octs + 64


@routine
def new_space(octs: int, level: int) -> Grids:
    room = _room(octs)
    return Grids(
        np.empty(octs + 1, np.uint32),
        np.zeros((level, 4), np.int64),
        np.empty((room, 8), np.uint32),
        np.empty((room, 8), np.float32),
        np.empty((room, 8), np.float32),
        np.empty((room, 8), np.float32),
        np.zeros(0, np.uint32),
        np.zeros((0, 0, 0, 0), np.int64),
        np.zeros(0, np.int64),
    )


@routine
def coarsen(
    space: Grids, codes: np.ndarray, slots: np.ndarray, level: int, given: np.ndarray, above: int
) -> Grids:
    """Coarsens an island until no cell is active, in the arrays of `space`.

    If there are finer grids `above` these, the first one's region is `given`, by slot.
    """
    room, size = _room(len(slots)), 64
    while size < 3 * len(slots):
        size *= 2
    places, region = np.empty(room, np.int64), np.empty((room, 16), np.float32)
    table, links = np.empty(size, np.uint32), space.links
    fine = first = depth = np.int64(0)
    while depth <= level - COARSEST_LEVEL and 2 * first - fine <= room:
        for slot in range(size):
            table[slot] = 0
        grid = places[first:], links[first:], region[first:]
        if depth == 0:
            black, rows = _list_finest(codes, slots, space.members, table, *grid)
            for row in range(1, rows if above else 0):
                store(region, 2 * row + FILLED, load(given, 2 * space.members[row] + FILLED))
                store(region, 2 * row + SINK, load(given, 2 * space.members[row] + SINK))
        else:
            finer = places[fine:first], links[fine:], region[fine:]
            black, rows = _list_parents(*finer, table, *grid)
        _link(table, places[first:], links[first : first + rows], level - depth)
        diagonal = space.inverse_diagonal[first:]
        if not set_diagonal(links[first:], rows, region[first:], above + depth, diagonal) and depth:
            break
        space.bounds[depth, 0], space.bounds[depth, 2], space.bounds[depth, 3] = first, black, rows
        fine, first, depth = first, first + rows, depth + 1
    store(space.solution, 0, splat(0.0))
    return Grids(
        space.members[: len(slots) + 1],
        space.bounds[:depth],
        links[:first],
        space.inverse_diagonal[:first],
        space.solution[:first],
        space.source[:first],
        space.halo_rows,
        space.halo_starts,
        space.line,
    )


@inline
def _new_row(links: np.ndarray, region: np.ndarray, row: int, filled: float) -> None:
    for column in range(8):
        links[row, column] = 0
    store(region, 2 * row + FILLED, splat(filled))
    store(region, 2 * row + SINK, splat(0.0))


@inline
def _list_finest(
    codes: np.ndarray,
    slots: np.ndarray,
    members: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
    links: np.ndarray,
    region: np.ndarray,
) -> tuple[int, int]:
    """Returns the first black row, and the end."""
    _new_row(links, region, 0, 0.0)
    red, black = 1, len(slots)
    for slot in slots:
        is_red = colour_of(codes[slot]) == RED
        row = red if is_red else black
        red, black = red + is_red, black - (not is_red)
        members[row], places[row] = slot, codes[slot]
        table[slot_of(table, places, codes[slot])] = row
        _new_row(links, region, row, 1.0)
    return red, len(slots) + 1


@inline
def _list_parents(
    fine_places: np.ndarray,
    fine_links: np.ndarray,
    fine_region: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
    links: np.ndarray,
    region: np.ndarray,
) -> tuple[int, int]:
    """As `_list_finest`, for the octs whose cells are the finer grid's octs."""
    _new_row(links, region, 0, 0.0)
    rows = black = 1
    for colour in (RED, BLACK):
        black = rows
        for fine in range(1, len(fine_places)):
            x, y, z = decode(fine_places[fine])
            parent = encode(x >> 1, y >> 1, z >> 1)
            if colour_of(parent) == colour:
                slot = slot_of(table, places, parent)
                if not table[slot]:
                    table[slot], places[rows] = rows, parent
                    _new_row(links, region, rows, 0.0)
                    rows += 1
                cell = 8 * table[slot] + ((x & 1) << 2 | (y & 1) << 1 | z & 1)
                adopt(fine_links, fine_region, fine, region, cell)
    return black, rows


@inline
def _link(table: np.ndarray, places: np.ndarray, links: np.ndarray, level: int) -> None:
    last = (1 << level - 1) - 1
    for row in range(1, len(links)):
        x, y, z = decode(places[row])
        for axis in range(3):
            code = encode(x - (axis == 0) & last, y - (axis == 1) & last, z - (axis == 2) & last)
            below = links[row, 2 * axis] = table[slot_of(table, places, code)]
            links[below, 2 * axis + 1] = row if below else 0
