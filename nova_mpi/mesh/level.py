"""One level of the octree, as one rank sees it.

A level consists of *live* octs, the children of split cells, and a *shell* of octs around them
that carries the boundary values. A rank *touches* the octs that overlap its stretch of the
Hilbert curve; the first rank to touch an oct *owns* it. It *holds* the octs that it touches and
their 26 neighbours. Rows are in Morton order on every rank, so both ends of a ghost exchange
can list it without asking each other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nova_mpi.compiled.jit import inline, kernel
from nova_mpi.domain.hilbert import KEY_END, ranks_of_cell
from nova_mpi.mesh.octs import (
    ALL,
    ALL_AROUND,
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
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import RECEIVE, SEND, Halo, make_halo

VOID = -1  # the code of a row that holds no oct
NO_CHILDREN = np.zeros(0, np.uint32)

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


@dataclass(eq=False)
class Level:
    """Each array has a row for each oct held, after the void."""

    number: int  # the box has 2^number cells a side
    codes: np.ndarray  # int64 packed coordinates
    neighbours: Neighbours
    parent_cell: np.ndarray  # uint32: 8 × (row on the parent level) + cell
    live: np.ndarray  # uint8: ALL for a live oct, 0 in the shell
    ranks: np.ndarray  # (n, 2) int32: the first and last rank that touch the oct
    own: np.ndarray  # uint32: the rows that this rank owns
    halo: Halo

    def __post_init__(self) -> None:
        self.size = len(self.codes)
        self.children = NO_CHILDREN  # uint32: the family of each oct's children on the next level

    @cached_property
    def table(self) -> np.ndarray:
        return hash_table(self.codes)

    @cached_property
    def own_live(self) -> np.ndarray:
        is_live = self.live.take(self.own) != 0
        return self.own if is_live.all() else self.own[is_live]

    def grow(self, cells: np.ndarray) -> np.ndarray:
        """A set of cells, with one more in all 26 directions.

        The ghosts of `cells` must be filled. The result holds up to one cell beyond the octs
        that this rank touches.
        """
        return _grow(self.neighbours, cells)

    def subdivide(self, comm: Comm, cuts: np.ndarray, split: np.ndarray) -> "Level":
        """The next level, whose live octs are the children of `split`. It needs no message."""
        held = exists = self.grow(split)
        touched = _touched_cells(self.codes, self.ranks, self.number, cuts, comm.rank)
        if comm.size > 1:
            held = exists & self.grow(exists & touched)
        self.children, neighbours, codes, parent_cell, live, ranks = _create_octs(
            self.codes, self.ranks, self.number, cuts, held, split
        )
        _link_octs(self.neighbours, self.children, live, neighbours)
        own, halo = _ownership(comm, neighbours, ranks)
        return Level(self.number + 1, codes, neighbours, parent_cell, live, ranks, own, halo)


def root_level(comm: Comm, cuts: np.ndarray) -> Level:
    """Level 1: a single oct, which is its own neighbour all round."""
    first, last = np.searchsorted(cuts, [0, KEY_END - 1], "right") - 1
    size = 2 if first <= comm.rank <= last else 1
    rows = np.arange(size, dtype=np.uint32)
    neighbours = Neighbours(rows.repeat(64), 64 * rows + FIRST_SIBLING, -rows.astype(np.uint64))
    ranks = np.array([[-1, -1], [first, last]], np.int32)[:size]
    codes, live = np.array([VOID, 0])[:size], np.array([0, ALL], np.uint8)[:size]
    own, halo = _ownership(comm, neighbours, ranks)
    return Level(1, codes, neighbours, np.zeros(size, np.uint32), live, ranks, own, halo)


def hash_table(codes: np.ndarray) -> np.ndarray:
    """For `slot_of`. It is at most a third full."""
    table = np.zeros(1 << (3 * len(codes)).bit_length(), np.uint32)
    _insert(table, codes)
    return table


def _ownership(comm: Comm, neighbours: Neighbours, ranks: np.ndarray) -> tuple[np.ndarray, Halo]:
    own = np.flatnonzero(ranks[:, 0] == comm.rank).astype(np.uint32)
    starts = np.zeros((2, comm.size + 1), np.int64)
    rows = _list_ghosts(neighbours, ranks, comm.rank, starts) if comm.size > 1 else own[:0]
    return own, make_halo(comm, rows, starts)


@kernel
def _insert(table: np.ndarray, codes: np.ndarray) -> None:
    for row in range(1, len(codes)):
        table[slot_of(table, codes, codes[row])] = row


@kernel
def _grow(neighbours: Neighbours, cells: np.ndarray) -> np.ndarray:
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
def _ranks_of_cell(code: int, level: int, cuts: np.ndarray) -> tuple[int, int]:
    x, y, z = decode(code)
    return ranks_of_cell(cuts, x, y, z, level)


@kernel
def _touched_cells(
    codes: np.ndarray, ranks: np.ndarray, level: int, cuts: np.ndarray, rank: int
) -> np.ndarray:
    touched = np.empty(len(codes), np.uint8)
    for row in range(len(codes)):
        touched[row] = ALL if ranks[row, 0] == rank else 0
        if ranks[row, 0] != ranks[row, 1]:
            touched[row] = 0
            for cell in range(8):
                first, last = _ranks_of_cell(child_code(codes[row], cell), level, cuts)
                touched[row] |= (first <= rank <= last) << cell
    return touched


@kernel
def _create_octs(
    parent_codes: np.ndarray,
    parent_ranks: np.ndarray,
    parent_level: int,
    cuts: np.ndarray,
    held: np.ndarray,
    split: np.ndarray,
) -> tuple[np.ndarray, Neighbours, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The parent's `Level.children`, and the new level's arrays, with only siblings linked."""
    children, size, families = np.zeros(len(held), np.uint32), 1, 1
    for parent in range(len(held)):
        if held[parent]:
            children[parent], families = families, families + 1
            for cell in range(8):
                size += held[parent] >> cell & 1
    tables, place = np.zeros(64 * families, np.uint32), np.empty(size, np.uint32)
    codes, parent_cell = np.empty(size, np.int64), np.empty(size, np.uint32)
    live, ranks = np.empty(size, np.uint8), np.empty((size, 2), np.int32)
    place[0], codes[0], parent_cell[0], live[0] = FIRST_SIBLING, VOID, 0, 0
    ranks[0, 0] = ranks[0, 1] = -1
    row = 0
    for parent in range(len(held)):
        for cell in range(8 if held[parent] else 0):
            if held[parent] >> cell & 1:
                row += 1
                place[row] = child_place(children[parent], cell)
                tables[place[row]] = row
                codes[row] = child_code(parent_codes[parent], cell)
                parent_cell[row] = 8 * parent + cell
                live[row] = ALL * (split[parent] >> cell & 1)
                first, last = np.int64(parent_ranks[parent, 0]), np.int64(parent_ranks[parent, 1])
                if first != last:
                    first, last = _ranks_of_cell(codes[row], parent_level, cuts)
                ranks[row, 0], ranks[row, 1] = first, last
    neighbours = Neighbours(tables, place, np.zeros(families, np.uint64))
    return children, neighbours, codes, parent_cell, live, ranks


@kernel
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


@kernel
def _list_ghosts(
    neighbours: Neighbours, ranks: np.ndarray, rank: int, starts: np.ndarray
) -> np.ndarray:
    """Fills `Halo.starts` and returns `Halo.rows`."""
    size = starts.shape[1] - 1
    shared = np.zeros(len(ranks), np.bool_)  # whether another rank holds the oct
    for row in range(1, len(ranks)):
        if ranks[row, 0] != rank or ranks[row, 1] != rank:
            for step in ALL_AROUND:
                shared[neighbour(neighbours, row, step)] = True
    rows = np.empty(0, np.uint32)
    cursor = np.zeros((2, size), np.int64)
    for counting in (True, False):
        last_sent = np.zeros(size, np.int64)
        for row in range(1, len(ranks)):
            if ranks[row, 0] != rank:
                if not counting:
                    rows[cursor[RECEIVE, ranks[row, 0]]] = row
                cursor[RECEIVE, ranks[row, 0]] += 1
            elif shared[row]:
                for step in ALL_AROUND:
                    near = neighbour(neighbours, row, step)
                    for other in range(max(ranks[near, 0], 0), ranks[near, 1] + 1):
                        if other != rank and last_sent[other] != row:
                            last_sent[other] = row
                            if not counting:
                                rows[cursor[SEND, other]] = row
                            cursor[SEND, other] += 1
        if counting:
            count = 0
            for side in range(2):
                for other in range(size):
                    starts[side, other] = count
                    count += cursor[side, other]
                    cursor[side, other] = starts[side, other]
                starts[side, size] = count
            rows = np.empty(count, np.uint32)
    return rows
