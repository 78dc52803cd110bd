"""One level of the octree, as one rank sees it.

A level consists of *live* octs, the children of split cells, and a *shell* of octs around them
that carries the boundary values. A rank *touches* the octs that overlap its stretches of the
Hilbert curve; the first rank to touch an oct *owns* it. It *holds* the octs that it touches and
their 26 neighbours. On every rank the live octs come first and then the shell, each in Morton
order, so both ends of a ghost exchange can list it without asking each other.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.native import clear
from nova_mpi.domain.stretches import Domain
from nova_mpi.mesh.families import Families
from nova_mpi.mesh.octs import ALL, FIRST_SIBLING, Neighbours, slot_of
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.halo import Halo

VOID = -1  # the code of a row that holds no oct


def new_field(rows: int, width: int = 8) -> np.ndarray:
    """A float32 field of zeros. Unless it is small, its rows do not straddle cache lines."""
    if rows < 2048:
        return np.zeros((rows, width), np.float32)
    raw = np.zeros(rows * width + 16, np.float32)
    start = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[start : start + rows * width].reshape(rows, width)


class Level(NamedTuple):
    """The arrays from `codes` down to `children` have a row for each oct held, after the void."""

    number: int  # the box has 2^number cells a side
    shell: int  # its first row
    codes: np.ndarray  # int64 packed coordinates
    neighbours: Neighbours
    families: Families
    parent_cell: np.ndarray  # uint32: 8 × (row on the parent level) + cell
    stretches: np.ndarray  # (n, 2) int32: the first and last of the domain's that overlap the oct
    children: np.ndarray  # uint32: the family of each oct's children; `subdivide` sets it
    table: np.ndarray  # of `codes`, for `slot_of`
    own: np.ndarray  # uint32: the rows that this rank owns
    own_live: np.ndarray  # the first of those
    peers: np.ndarray  # the other ranks that touch an oct that this one holds
    halo: Halo
    live_halo: Halo  # without the shell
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
    codes = np.array([VOID, 0])[:size]
    none, halo = rows[:0], Halo(rows[:0], np.zeros((2, 1), np.int64), comm.line)
    cells = ALL * rows.astype(np.uint64)
    families = Families(0 * rows, np.zeros((size, 6), np.uint32), cells, cells, 8 * rows)
    return Level(
        *(1, size, codes, neighbours, families, 0 * rows, stretches, 0 * rows),
        *(none, none, none, codes[:0], halo, halo, domain),
    )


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
