"""Multigrid on whole islands, each by itself and with no message.

An island is given by its octs' codes alone, in any order. Its grids are made and used at once,
while they are in the cache, and it stops by its own residual. So its solution does not depend on
which rank finds it.
"""

import numpy as np

from nova_mpi.compiled.access import load, store
from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.native import items
from nova_mpi.compiled.simd import count_lanes, largest, magnitude, maximum, nonzero, splat
from nova_mpi.gravity.mesh.grid_halos import BLACK, colour_of
from nova_mpi.gravity.mesh.grids import (
    COARSE_CELL,
    COARSEST_LEVEL,
    FILLED,
    SINK,
    Grids,
    adopt,
    set_diagonal,
)
from nova_mpi.gravity.mesh.multigrid import Outcome, cycle
from nova_mpi.mesh.octs import CELLS, decode, encode, slot_of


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

    If there are finer grids `above` these, the first one's region is `given`, by slot. The second
    grid is listed before the loop, since the first takes its links from it.
    """
    room, links, diagonal = _room(len(slots)), space.links, space.inverse_diagonal
    places, region = np.empty(room, np.int64), np.empty((room, 16), np.float32)
    black, rows = _list_finest(codes, slots, space.members, places), len(slots) + 1
    coarse_black, coarse_rows = _list_parents(places, links, region, np.int64(0), rows, level)
    _link_finest(links, rows, coarse_rows)
    if above:
        for row in range(rows):
            for part in (FILLED, SINK):
                value = load(given, 2 * space.members[row] + part) if row else splat(0.0)
                store(region, 2 * row + part, value)
    first = depth = np.int64(0)
    while True:
        following = first + rows
        if not depth and not above:
            _adopt_whole_octs(links, rows, diagonal, region[following:])
        else:
            grid = links[first:], rows, region[first:], above + depth, diagonal[first:]
            if not set_diagonal(*grid) and depth:
                break
        space.bounds[depth, 0], space.bounds[depth, 2], space.bounds[depth, 3] = first, black, rows
        fine, first, depth = first, following, depth + 1
        if depth > level - COARSEST_LEVEL or first + rows > room:
            break
        if depth > 1:
            coarse_black, coarse_rows = _list_parents(
                places, links, region, fine, rows, level - depth + 1
            )
        for row in range(1, rows if depth > 1 or above else 0):
            adopt(links[fine:], region[fine:], row, region[first:], links[fine + row, COARSE_CELL])
        black, rows = coarse_black, coarse_rows
    store(space.solution, 0, splat(0.0))
    return Grids(
        space.members[: len(slots) + 1],
        space.bounds[:depth],
        links[:first],
        diagonal[:first],
        space.solution[:first],
        space.source[:first],
        space.halo_rows,
        space.halo_starts,
        space.line,
    )


@inline
def _list_finest(
    codes: np.ndarray, slots: np.ndarray, members: np.ndarray, places: np.ndarray
) -> int:
    """Returns the first black row."""
    red, black = 1, len(slots)
    for slot in slots:
        is_black = colour_of(codes[slot]) == BLACK
        row = np.uint64(black if is_black else red)
        red, black = red + (not is_black), black - is_black
        members[row], places[row] = slot, codes[slot]
    return red


@routine
def _list_parents(
    all_places: np.ndarray,
    all_links: np.ndarray,
    region: np.ndarray,
    first: int,
    rows: int,
    level: int,
) -> tuple[int, int]:
    """After the grid of `level` that has `rows` from `first` on, adds the octs whose cells are its
    octs: linked, and with an empty region. Returns their first black row, and their end."""
    size = 4
    while size < 2 * rows:
        size *= 2
    table, found = np.zeros(size, np.uint32), np.empty(rows, np.int64)
    fine_places, fine_links, count = all_places[first:], all_links[first:], 1
    for fine in range(1, rows):
        x, y, z = decode(fine_places[fine])
        found[count] = encode(x >> 1, y >> 1, z >> 1)
        slot = slot_of(table, found, found[count])
        index = table[slot] = table[slot] or np.uint32(count)
        count += index == count
        fine_links[fine, COARSE_CELL] = 8 * index + ((x & 1) << 2 | (y & 1) << 1 | z & 1)

    places, links, row_of = (
        all_places[first + rows :],
        all_links[first + rows :],
        np.empty(count, np.uint32),
    )
    red, black, row_of[0] = 1, count - 1, 0
    for index in range(1, count):
        is_black = colour_of(found[index]) == BLACK
        row_of[index] = black if is_black else red
        red, black = red + (not is_black), black - is_black
        places[row_of[index]] = found[index]
    for fine in range(1, rows):
        cell = fine_links[fine, COARSE_CELL]
        fine_links[fine, COARSE_CELL] = 8 * row_of[cell >> 3] + (cell & 7)
    for row in range(count):
        store(links, row, load(CELLS, 0) * 0)
        store(region, 2 * (first + rows + row) + FILLED, splat(0.0))
        store(region, 2 * (first + rows + row) + SINK, splat(0.0))
    last = (1 << level - 2) - 1
    for index in range(1, count):
        (x, y, z), row = decode(found[index]), row_of[index]
        for axis in range(3):
            code = encode(x - (axis == 0) & last, y - (axis == 1) & last, z - (axis == 2) & last)
            below = links[row, 2 * axis] = row_of[table[slot_of(table, found, code)]]
            links[below, 2 * axis + 1] = row * (below != 0)
    return red, count


@routine
def _link_finest(all_links: np.ndarray, rows: int, parents: int) -> None:
    """An oct's neighbours along an axis are a sibling, and a child of the parent's neighbour."""
    kids, links = np.zeros(8 * parents, np.uint32), items(all_links)
    for row in range(1, rows):
        kids[links[8 * row + COARSE_CELL]] = row
    store(all_links, 0, load(CELLS, 0) * 0)
    for row in range(1, rows):
        cell = np.int64(links[8 * row + COARSE_CELL])
        for axis in range(3):
            outward, mirror = 2 * axis + (cell >> 2 - axis & 1), cell ^ 4 >> axis
            beside = np.int64(links[8 * (rows + (cell >> 3)) + outward])
            links[8 * row + outward] = kids[np.uint64(8 * beside + (mirror & 7))]
            links[8 * row + (outward ^ 1)] = kids[np.uint64(mirror)]


@inline
def _adopt_whole_octs(
    links: np.ndarray, rows: int, inverse_diagonal: np.ndarray, region: np.ndarray
) -> None:
    """What `set_diagonal` and `adopt` come to on an island's finest grid, where each cell is
    filled, and has a sink of 1 for each face on the boundary."""
    for row in range(1, rows):
        store(inverse_diagonal, row, splat(1 / 6))
        cell = np.int64(items(links)[8 * row + COARSE_CELL])
        first, walls = 16 * (cell >> 3) + (cell & 7), ~nonzero(load(links, row)) & 0b111111
        items(region)[first + 8 * FILLED] = 1
        items(region)[first + 8 * SINK] = 4 * count_lanes(walls)
