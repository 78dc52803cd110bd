"""Which rows of a level each pair of ranks shares. Both ends find them with no message."""

import numpy as np

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.compiled.native import items
from nova_mpi.compiled.simd import first_bit
from nova_mpi.mesh.octs import ALL_AROUND, Neighbours, neighbour
from nova_mpi.parallel.comm import RANK, SIZE
from nova_mpi.parallel.halo import Halo, group_by_rank, note, select_rows
from nova_mpi.parallel.messages import RECEIVE, SEND


@inline
def touches(owners: np.ndarray, first: int, last: int, rank: int) -> bool:
    """Whether a rank has one of the stretches from `first` to `last`."""
    while first <= last and owners[first] != rank:
        first += 1
    return first <= last


@routine
def list_ghosts(
    neighbours: Neighbours,
    stretches: np.ndarray,
    shell: int,
    owners: np.ndarray,
    line: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Halo]:
    """`Level.own`, `own_live`, `peers` and `halo`."""
    octs, rank, size = len(stretches), line[RANK], line[SIZE]
    own, owned, living = np.empty(octs, np.uint32), 0, 0
    # Whether another rank touches the oct, and whether one touches any of its neighbours.
    foreign, shared = np.zeros(octs, np.bool_), np.zeros(octs, np.bool_)
    is_peer, ends = np.zeros(size, np.bool_), items(stretches)
    for row in range(1, octs):
        first, last = ends[2 * row], ends[2 * row + 1]
        mine = items(owners)[first] == rank
        items(own)[owned] = row
        owned, living = owned + mine, living + (mine and row < shell)
        if not mine or first != last:
            foreign[row] = True
            for stretch in range(first, last + 1):
                is_peer[owners[stretch]] = owners[stretch] != rank
            for step in ALL_AROUND:
                shared[neighbour(neighbours, row, step)] = True
    peers, known = np.empty(size, np.int64), 0
    for other in range(size):
        peers[known] = other
        known += is_peer[other]

    count, pairs = 4 * (octs - owned) + 64 * known, np.empty((0, 2), np.uint32)
    while known and count > len(pairs):  # once more if the guess was too small
        pairs, count, last_sent = np.empty((count, 2), np.uint32), 0, np.zeros(size, np.int64)
        for row in range(1, octs):
            owner = owners[np.uint32(stretches[row, 0])]
            if owner != rank:
                count = note(pairs, count, RECEIVE * size + owner, row)
            elif shared[row]:
                last_sent[rank], others = row, 0
                for i in range(len(ALL_AROUND)):  # with no branch, which would often be mistaken
                    others |= foreign[neighbour(neighbours, row, ALL_AROUND[i])] << i
                while others:
                    near = np.int64(neighbour(neighbours, row, ALL_AROUND[first_bit(others)]))
                    others &= others - 1
                    for stretch in range(ends[2 * near], ends[2 * near + 1] + 1):
                        other = items(owners)[stretch]
                        if items(last_sent)[other] != row:
                            items(last_sent)[other] = row
                            count = note(pairs, count, SEND * size + other, row)
    return own[:owned], own[:living], peers[:known], group_by_rank(pairs[:count], line)


@routine
def without_shell(halo: Halo, shell: int, size: int) -> Halo:
    """For a level of `size` rows, whose shell starts at the row `shell`."""
    live_row = np.empty(size, np.uint32)
    for row in halo.rows:
        live_row[row] = row if row < shell else 0
    rows, starts = np.empty(len(halo.rows), np.uint32), np.empty(halo.starts.shape, np.int64)
    count = select_rows(halo.rows, halo.starts, live_row, rows, starts, np.int64(0))
    return Halo(rows[:count], starts, halo.line)


@routine
def list_straddlers(
    stretches: np.ndarray, cells: np.ndarray, owners: np.ndarray, line: np.ndarray
) -> Halo:
    """Of the octs that hold any of `cells` and a cut, among the ranks that touch them."""
    rank, size = line[RANK], line[SIZE]
    pairs, count = np.empty((2 * len(owners), 2), np.uint32), 0
    last_sent = np.zeros(size, np.int64)
    for row in range(1, len(cells)):
        first, last = stretches[row, 0], stretches[row, 1]
        if first == last or not cells[row] or not touches(owners, first, last, rank):
            continue
        if owners[first] != rank:
            count = note(pairs, count, RECEIVE * size + owners[first], row)
            continue
        last_sent[rank] = row
        for other in owners[first : last + 1]:
            if last_sent[other] != row:
                last_sent[other] = row
                count = note(pairs, count, SEND * size + other, row)
    return group_by_rank(pairs[:count], line)
