"""One level of the octree, as one rank sees it.

A level consists of *live* octs, the children of split cells, and a *shell* of octs around them
that carries the boundary values. A rank *touches* the octs that overlap its stretches of the
Hilbert curve; the first rank to touch an oct *owns* it. It *holds* the octs that it touches and
their 26 neighbours. Rows are in Morton order on every rank, so both ends of a ghost exchange
can list it without asking each other.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import aligned, clear
from nova_mpi.domain.hilbert import ranks_of_cell
from nova_mpi.domain.stretches import Domain
from nova_mpi.mesh.ghosts import list_ghosts, touches
from nova_mpi.mesh.octs import (
    ALL,
    FIRST_SIBLING,
    Neighbours,
    beside,
    child_code,
    child_place,
    decode,
    neighbour,
    slot_of,
    upper,
)
from nova_mpi.parallel.comm import RANK, Comm
from nova_mpi.parallel.halo import Halo

VOID = -1  # the code of a row that holds no oct

# For each entry of a family's table: the step from the family's parent to that oct's parent, and
# the oct's entry in the table of its own family.
_STEP_TO_PARENT, _ENTRY_AT_HOME = np.divmod(
    np.indices((4, 4, 4)).reshape(3, -1).T - 1, 2
) @ np.array([16, 4, 1])
_ENTRY_AT_HOME = (_ENTRY_AT_HOME + FIRST_SIBLING).astype(np.uint8)


def new_field(rows: int, width: int = 8) -> np.ndarray:
    """A float32 field of zeros. Unless it is small, its rows do not straddle cache lines."""
    if rows < 2048:
        return np.zeros((rows, width), np.float32)
    raw = np.zeros(rows * width + 16, np.float32)
    start = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[start : start + rows * width].reshape(rows, width)


class Level(NamedTuple):
    """The arrays down to `children` have a row for each oct held, after the void."""

    number: int  # the box has 2^number cells a side
    codes: np.ndarray  # int64 packed coordinates
    neighbours: Neighbours
    parent_cell: np.ndarray  # uint32: 8 × (row on the parent level) + cell
    live: np.ndarray  # uint8: ALL for a live oct, 0 in the shell
    stretches: np.ndarray  # (n, 2) int32: the first and last of the domain's that overlap the oct
    children: np.ndarray  # uint32: the family of each oct's children; `subdivide` sets it
    table: np.ndarray  # of `codes`, for `slot_of`
    own: np.ndarray  # uint32: the rows that this rank owns
    own_live: np.ndarray
    peers: np.ndarray  # the other ranks that touch an oct that this one holds
    halo: Halo
    domain: Domain

    @property
    def size(self) -> int:
        return len(self.codes)


def root_level(comm: Comm, domain: Domain) -> Level:
    """Level 1: a single oct, which is its own neighbour all round. It is only ever subdivided."""
    size = 2 if comm.rank in domain.owners else 1
    rows = np.arange(size, dtype=np.uint32)
    neighbours = Neighbours(rows.repeat(64), 64 * rows + FIRST_SIBLING, -rows.astype(np.uint64))
    stretches = np.array([[-1, -1], [0, len(domain.cuts) - 1]], np.int32)[:size]
    codes, live = np.array([VOID, 0])[:size], np.array([0, ALL], np.uint8)[:size]
    none, halo = rows[:0], Halo(rows[:0], np.zeros((2, 1), np.int64), comm.line)
    return Level(
        *(1, codes, neighbours, 0 * rows, live, stretches, 0 * rows),
        *(none, none, none, codes[:0], halo, domain),
    )


@kernel
def subdivide(level: Level, split: np.ndarray) -> Level:
    """The next level, whose live octs are the children of `split`. It needs no message."""
    line, domain = level.halo.line, level.domain
    neighbours, codes, parent_cell, live, stretches = _create_octs(
        level, _held(level, split), split
    )
    _link_octs(level.neighbours, level.children, live, neighbours)
    own, own_live, peers, halo = list_ghosts(neighbours, stretches, live, domain.owners, line)
    children, table = np.zeros(len(codes), np.uint32), hash_table(codes)
    return Level(
        level.number + 1, codes, neighbours, parent_cell, live, stretches, children, table,
        own, own_live, peers, halo, domain,
    )  # fmt: skip


@kernel
def hash_table(codes: np.ndarray) -> np.ndarray:
    """For `slot_of`. It is at most a third full."""
    size = 4
    while size <= 3 * len(codes):
        size *= 2
    table = np.empty(size, np.uint32)
    clear(table)
    for row in range(1, len(codes)):
        table[slot_of(table, codes, codes[row])] = row
    return table


@routine
def grow(neighbours: Neighbours, cells: np.ndarray) -> np.ndarray:
    """A set of cells, with one more in all 26 directions.

    The ghosts of `cells` must be filled. The result holds up to one cell beyond the octs that this
    rank touches.
    """
    for axis in range(3):
        grown = np.zeros(len(cells), np.uint8)
        shift, high = 4 >> axis, upper(axis)
        for row in range(1, len(cells)):
            if cells[row]:
                downward, upward = (cells[row] & high) >> shift, (cells[row] & ~high) << shift
                grown[row] |= cells[row] | downward | upward
                below, beyond = beside(neighbours, row, axis)
                grown[below] |= upward
                grown[beyond] |= downward
        grown[0] = 0
        cells = grown
    return cells


@inline
def _stretches_of_cell(code: int, level: int, cuts: np.ndarray) -> tuple[int, int]:
    x, y, z = decode(code)
    return ranks_of_cell(cuts, x, y, z, level)


@routine
def _held(level: Level, split: np.ndarray) -> np.ndarray:
    """The cells whose children this rank is to hold."""
    neighbours, codes, stretches = level.neighbours, level.codes, level.stretches
    (cuts, owners), rank = level.domain, level.halo.line[RANK]
    cells = grow(neighbours, split)
    if len(cuts) == 1 and owners[0] == rank:
        return cells
    touched = np.zeros(len(codes), np.uint8)
    for row in range(1, len(codes)):
        if stretches[row, 0] == stretches[row, 1]:
            touched[row] = cells[row] * (owners[stretches[row, 0]] == rank)
        elif cells[row]:
            for cell in range(8):
                first, last = _stretches_of_cell(child_code(codes[row], cell), level.number, cuts)
                touched[row] |= cells[row] & touches(owners, first, last, rank) << cell
    near = grow(neighbours, touched)
    for row in range(len(codes)):
        cells[row] &= near[row]
    return cells


@routine
def _create_octs(
    level: Level, held: np.ndarray, split: np.ndarray
) -> tuple[Neighbours, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sets the `level`'s children. Returns the new level's arrays, with only siblings linked."""
    children, size, families = level.children, 1, 1
    for parent in range(len(held)):
        children[parent] = 0
        if held[parent]:
            children[parent], families = families, families + 1
            for cell in range(8):
                size += held[parent] >> cell & 1
    tables, place = aligned(64 * families + 8, np.uint32), np.empty(size, np.uint32)
    clear(tables)
    codes, parent_cell = np.empty(size, np.int64), np.empty(size, np.uint32)
    live, stretches = np.empty(size, np.uint8), np.empty((size, 2), np.int32)
    place[0], codes[0], parent_cell[0], live[0] = FIRST_SIBLING, VOID, 0, 0
    stretches[0, 0] = stretches[0, 1] = -1
    row = 0
    for parent in range(len(held)):
        for cell in range(8 if held[parent] else 0):
            if held[parent] >> cell & 1:
                row += 1
                place[row] = child_place(children[parent], cell)
                tables[place[row]] = row
                codes[row] = child_code(level.codes[parent], cell)
                parent_cell[row] = 8 * parent + cell
                live[row] = ALL * (split[parent] >> cell & 1)
                first = np.int64(level.stretches[parent, 0])
                last = np.int64(level.stretches[parent, 1])
                if first != last:
                    first, last = _stretches_of_cell(codes[row], level.number, level.domain.cuts)
                stretches[row, 0], stretches[row, 1] = first, last
    neighbours = Neighbours(tables, place, np.zeros(families, np.uint64))
    return neighbours, codes, parent_cell, live, stretches


@inline
def _link_octs(
    parents: Neighbours, children: np.ndarray, live: np.ndarray, neighbours: Neighbours
) -> None:
    """The octs around a family are the children of the cells around their parent oct."""
    tables = neighbours.tables
    for parent in range(len(children)):
        family, bits = children[parent], 0
        if not family:
            continue
        for entry in range(64):
            cousins = children[neighbour(parents, parent, _STEP_TO_PARENT[entry])]
            row = tables[np.uint64(64) * cousins + _ENTRY_AT_HOME[entry]]
            tables[np.uint64(64) * family + np.uint64(entry)] = row
            bits |= (live[row] & 1) << entry
        neighbours.live[family] = bits
