"""Building a level from the split cells of the one above. It needs no message."""

from typing import Any

import numpy as np

from nova_mpi.compiled.access import load, store, write
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import aligned, items
from nova_mpi.compiled.simd import count_lanes, less_than, packed, shuffler, where
from nova_mpi.domain.hilbert import ranks_of_cell
from nova_mpi.mesh.families import Families, grow, no_cells, oct_in, set_oct
from nova_mpi.mesh.ghosts import list_ghosts, touches, without_shell
from nova_mpi.mesh.level import VOID, Level, hash_table
from nova_mpi.mesh.octs import (
    ALL,
    CELLS,
    FIRST_SIBLING,
    Neighbours,
    beside,
    child_code,
    child_place,
    coming,
    decode,
    prefetch_neighbours,
    surroundings,
)
from nova_mpi.parallel.comm import RANK

_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_SET_BEFORE = (np.cumsum(_BITS, axis=1) - _BITS).astype(np.uint32)  # by mask and lane

# From an (inner, outer) pair of `surroundings` to lines of four along z, for y = 0 and for y = 1.
_lower_lines = shuffler([9, 0, 1, 8, 13, 4, 5, 12])
_upper_lines = shuffler([11, 2, 3, 10, 15, 6, 7, 14])
_lower_halves = shuffler([0, 1, 2, 3, 8, 9, 10, 11])
_upper_halves = shuffler([4, 5, 6, 7, 12, 13, 14, 15])


@kernel
def subdivide(level: Level, split: np.ndarray) -> Level:
    """The next level, whose live octs are the children of `split`. Sets the `level`'s children."""
    line, domain, held = level.halo.line, level.domain, _held(level, split)
    parents, shell, size = _number_families(held, split, level.children)
    seat, kids = _create_octs(parents, shell, size, held, split)
    place, parent_cell, codes, stretches = _place_octs(level, parents, seat)
    neighbours = _link_octs(level, parents, kids, shell, place)
    families = _link_families(level, parents, seat, shell)
    own, own_live, peers, halo = list_ghosts(neighbours, stretches, shell, domain.owners, line)
    children, table = np.zeros(size, np.uint32), hash_table(codes)
    return Level(
        level.number + 1, shell, codes, neighbours, families, parent_cell, stretches,
        children, table, own, own_live, peers, halo, without_shell(halo, shell, size), domain,
    )  # fmt: skip


@inline
def _stretches_of_cell(code: int, level: int, cuts: np.ndarray) -> tuple[int, int]:
    x, y, z = decode(code)
    return ranks_of_cell(cuts, x, y, z, level)


@routine
def _held(level: Level, split: np.ndarray) -> np.ndarray:
    """The cells whose children this rank is to hold."""
    codes, stretches, (_, faces, _, _, seat) = level.codes, level.stretches, level.families
    (cuts, owners), rank = level.domain, level.halo.line[RANK]
    cells, held = no_cells(len(faces)), np.empty(len(codes), np.uint8)
    for row in range(len(codes)):
        set_oct(cells, seat[row], split[row])
    cells = grow(faces, cells)
    if len(cuts) > 1 or owners[0] != rank:
        touched = no_cells(len(faces))
        for row in range(1, len(codes)):
            wanted = oct_in(cells, seat[row])
            ours = ALL * (owners[np.uint32(stretches[row, 0])] == rank)
            if stretches[row, 0] != stretches[row, 1] and wanted:
                ours = 0
                for cell in range(8):
                    code = child_code(codes[row], cell)
                    first, last = _stretches_of_cell(code, level.number, cuts)
                    ours |= touches(owners, first, last, rank) << cell
            set_oct(touched, seat[row], wanted & ours)
        near = grow(faces, touched)
        for family in range(len(faces)):
            cells[family] &= near[family]
    for row in range(len(codes)):
        held[row] = oct_in(cells, seat[row])
    return held


@routine
def _number_families(
    held: np.ndarray, split: np.ndarray, children: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Sets `children`. Returns each family's parent, the new level's `shell`, and its size."""
    parents, families, shell, size = np.empty(len(held) + 1, np.uint32), 1, 1, 1
    parents[0] = 0
    for row in range(1, len(held)):
        children[row], items(parents)[families] = families * (held[row] != 0), row
        families += held[row] != 0
        shell, size = shell + count_lanes(held[row] & split[row]), size + count_lanes(held[row])
    return parents[:families].copy(), shell, size


@routine
def _create_octs(
    parents: np.ndarray, shell: int, size: int, held: np.ndarray, split: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By row, `Families.seat`; and the reverse, the row in each seat."""
    seat, kids = np.empty(size, np.uint32), np.empty((len(parents), 8), np.uint32)
    live_seats, cells, next_live, next_shell = seat[:shell], load(CELLS, 0), 1, shell
    seat[0] = 0
    store(kids, 0, cells * 0)
    for family in range(1, len(parents)):
        live = held[parents[family]] & split[parents[family]]
        others = held[parents[family]] & ~live
        write(live_seats, next_live, packed(cells, live) + 8 * family)
        write(seat, next_shell, packed(cells, others) + 8 * family)
        rows = where(others, load(_SET_BEFORE, others) + next_shell, 0)
        store(kids, family, where(live, load(_SET_BEFORE, live) + next_live, rows))
        next_live, next_shell = next_live + count_lanes(live), next_shell + count_lanes(others)
    return seat, kids


@routine
def _place_octs(level: Level, parents: np.ndarray, seat: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their `Neighbours.place`, and the `parent_cell`, `codes` and `stretches` of `Level`."""
    size, above = len(seat), items(level.stretches)
    place, parent_cell = np.empty(size, np.uint32), np.empty(size, np.uint32)
    codes, stretches = np.empty(size, np.int64), np.empty((size, 2), np.int32)
    place[0], parent_cell[0], codes[0] = FIRST_SIBLING, 0, VOID
    stretches[0, 0] = stretches[0, 1] = -1
    for row in range(1, size):
        family, cell = seat[row] >> 3, np.int64(seat[row]) & 7
        parent = np.int64(items(parents)[family])
        place[row], parent_cell[row] = child_place(family, cell), 8 * parent + cell
        codes[row] = child_code(items(level.codes)[parent], cell)
        first, last = np.int64(above[2 * parent]), np.int64(above[2 * parent + 1])
        if first != last:
            first, last = _stretches_of_cell(codes[row], level.number, level.domain.cuts)
        items(stretches)[2 * row], items(stretches)[2 * row + 1] = first, last
    return place, parent_cell, codes, stretches


@routine
def _link_octs(
    level: Level, parents: np.ndarray, kids: np.ndarray, shell: int, place: np.ndarray
) -> Neighbours:
    """The octs around a family are the children of the cells around their parent oct."""
    tables = aligned(64 * len(parents) + 8, np.uint32)
    live = np.empty(len(parents), np.uint64)
    for family in range(len(parents)):
        prefetch_neighbours(level.neighbours, coming(parents, family))
        inner, outer = surroundings(kids, level.children, level.neighbours, parents[family])
        (x1, x2), (x3, x0) = _two_planes(inner), _two_planes(outer)
        planes, bits = (x0, x1, x2, x3), 0
        for x in range(4):
            for half in range(2):
                store(tables, 8 * family + 2 * x + half, planes[x][half])
                bits |= less_than(planes[x][half] - 1, shell - 1) << 16 * x + 8 * half
        live[family] = bits
    return Neighbours(tables, place, live)


@inline
def _two_planes(slab: tuple[Any, Any]) -> tuple[Any, Any]:
    """The 4² entries in the lower and in the upper lanes along x, as two values each."""
    inner, outer = slab
    y0, y3 = _upper_lines(*outer), _lower_lines(*outer)
    y1, y2 = _lower_lines(*inner), _upper_lines(*inner)
    return (
        (_lower_halves(y0, y1), _lower_halves(y2, y3)),
        (_upper_halves(y0, y1), _upper_halves(y2, y3)),
    )


@routine
def _link_families(level: Level, parents: np.ndarray, seat: np.ndarray, shell: int) -> Families:
    faces = np.empty((len(parents), 6), np.uint32)
    living, others = no_cells(len(parents)), no_cells(len(parents))
    for row in range(1, shell):
        set_oct(living, seat[row], ALL)
    for family in range(len(parents)):
        others[family] = ~living[family]
        for axis in range(3):
            below, beyond = beside(level.neighbours, parents[family], axis)
            items(faces)[6 * family + 2 * axis] = level.children[below]
            items(faces)[6 * family + 2 * axis + 1] = level.children[beyond]
    inner = grow(faces, others)
    for family in range(len(parents)):
        inner[family] = ~inner[family]
    return Families(parents, faces, living, inner, seat)
