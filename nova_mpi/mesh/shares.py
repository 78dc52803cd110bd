"""Who solves which of a level's octs."""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import routine
from nova_mpi.parallel.comm import RANK, SIZE
from nova_mpi.parallel.halo import (
    Halo,
    group_by_rank,
    note,
)
from nova_mpi.parallel.messages import RECEIVE, SEND

RANK_SHIFT = 32  # a piece's name is its rank, shifted by this, plus its number
# The columns of the answers that a rank gets. Their rows are pieces, in the order of their names.
NAME, OWNED, ISLAND, HOST, OCTS = range(5)


class Shares(NamedTuple):
    """Of one rank's live octs.

    A *slot* is a row of a solve's arrays: first one for each of `rows`, and then one for each oct
    that another rank sends here.
    """

    rows: np.ndarray  # uint32: the void, and the own octs of islands that have a host, by piece
    vast: np.ndarray  # uint32: the own octs of islands that are too large for one
    slots: np.ndarray  # uint32: those of the islands solved here, one after another
    starts: np.ndarray  # in `slots`, of each island and of the end
    shared: int  # how many of those, the first, have octs of other ranks
    slot_count: int
    halo: Halo  # SEND has the slots that go to a host, and RECEIVE those that come here


@routine
def share(
    own: np.ndarray,
    piece: np.ndarray,
    owned: np.ndarray,
    size: np.ndarray,
    host: np.ndarray,
    answers: np.ndarray,
    largest: int,
    line: np.ndarray,
) -> Shares:
    """`own` rows have a `piece`. A piece has `owned` octs, its island's `size`, and a `host` unless
    this rank has the island to itself. Islands of more than `largest` octs are vast."""
    pieces, rank, ranks = len(owned), line[RANK], line[SIZE]
    first, count = np.empty(pieces + 1, np.int64), 1  # each piece's first slot
    for i in range(pieces):
        first[i] = count
        count += owned[i] * (size[i] <= largest)
    first[pieces], cursor = count, first.copy()
    rows, vast, left = np.zeros(count, np.uint32), np.empty(len(own) + 1 - count, np.uint32), 0
    for row in own:
        if size[piece[row]] <= largest:
            rows[cursor[piece[row]]] = row
            cursor[piece[row]] += 1
        else:
            vast[left], left = row, left + 1

    # An island that is hosted here goes by the number of its largest piece, which is ours.
    hosted = np.zeros(pieces, np.int64)
    for i in range(len(answers)):
        if answers[i, HOST] == rank and answers[i, OCTS] <= largest:
            hosted[answers[i, ISLAND] - (rank << RANK_SHIFT)] = answers[i, OCTS]
    starts, islands, shared = np.zeros(pieces + 1, np.int64), 0, 0
    for is_shared in (True, False):
        for i in range(pieces):
            octs = hosted[i] if is_shared else (first[i + 1] - first[i]) * (host[i] < 0)
            if octs:
                cursor[i], starts[islands + 1] = starts[islands], starts[islands] + octs
                islands, shared = islands + 1, shared + is_shared

    slots = np.empty(starts[islands], np.uint32)
    pairs, paired = np.empty((starts[shared] + count, 2), np.uint32), 0
    for i in range(pieces):
        for slot in range(first[i], first[i + 1] if host[i] < 0 else 0):
            slots[cursor[i] + slot - first[i]] = slot
    for i in range(len(answers)):
        holder, octs = answers[i, NAME] >> RANK_SHIFT, answers[i, OWNED]
        if answers[i, OCTS] > largest:
            continue
        start = first[answers[i, NAME] - (rank << RANK_SHIFT)] if holder == rank else count
        count += 0 if holder == rank else octs
        for slot in range(start, start + octs):
            if answers[i, HOST] != rank:
                paired = note(pairs, paired, SEND * ranks + answers[i, HOST], slot)
                continue
            island = answers[i, ISLAND] - (rank << RANK_SHIFT)
            slots[cursor[island]] = slot
            cursor[island] += 1
            if holder != rank:
                paired = note(pairs, paired, RECEIVE * ranks + holder, slot)
    halo = group_by_rank(pairs[:paired], line)
    return Shares(rows, vast, slots, starts[: islands + 1], shared, count, halo)
