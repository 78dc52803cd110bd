"""The islands of a level: its live octs, joined through their faces.

Poisson's equation on one island does not involve another, so one rank, the island's *host*, can
solve it with no message. A rank's part of an island is one or more *pieces*. Most islands are a
single piece, and their rank needs to ask nobody. The pieces of the others are reported to the
host of the island around them on the parent level, which joins them and names their host.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.forest import root_of, unite
from nova_mpi.compiled.jit import inline, kernel, routine
from nova_mpi.compiled.native import prefetch, tables
from nova_mpi.mesh.ghosts import touches
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import Neighbours, neighbour, stride
from nova_mpi.mesh.shares import HOST, ISLAND, NAME, OCTS, OWNED, RANK_SHIFT, Shares, share
from nova_mpi.parallel.comm import RANK, SIZE, Comm
from nova_mpi.parallel.halo import COPY, exchange, note, sort_into_groups
from nova_mpi.parallel.messages import SEND, swap_letters


class Islands(NamedTuple):
    """Of one level, as one rank knows them."""

    piece: np.ndarray  # uint32: of each live oct held. The base level is one island, and has none
    host: np.ndarray  # by piece; −1 unless this rank shares its island
    hosts: np.ndarray  # those, in order
    team: np.ndarray  # the ranks that share an island which is hosted here


def whole_box(comm: Comm) -> Islands:
    ranks = np.arange(comm.size if comm.size > 1 else 0)
    team = ranks if comm.is_root else ranks[:0]
    return Islands(np.zeros(0, np.uint32), np.zeros(1, np.int64), ranks[:1], team)


@kernel
def find_islands(level: Level, parent: Islands, largest: int) -> tuple[Islands, Shares]:
    """All ranks that share an island of the `parent` must call this, with an empty level if need
    be. An island of more than `largest` octs has a host, but is not solved there."""
    line, owners = level.halo.line, level.domain.owners
    rank, ranks = line[RANK], line[SIZE]
    piece, owned, is_open = _label(level.neighbours, level.shell, level.stretches, owners, rank)
    answers = np.empty((0, 5), np.int64)
    if len(parent.hosts):
        theirs = piece.copy()
        exchange(level.live_halo, tables((theirs,)), SEND, COPY)
        links, to = _links(level, parent, piece, theirs, owned, is_open)
        links, starts, awaited = _address(links, to, ranks)
        answers, to = _join(swap_letters(line, links, starts, parent.hosts, parent.team))
        answers, starts, holders = _address(answers, to, ranks)
        answers = _by_name(swap_letters(line, answers, starts, holders, awaited))

    host, size = np.full(len(owned), -1), owned.copy()
    hosts, team = np.zeros(ranks, np.int64), np.zeros(ranks, np.int64)
    for i in range(len(answers)):
        holder, number = answers[i, NAME] >> RANK_SHIFT, answers[i, NAME] % (1 << RANK_SHIFT)
        if holder == rank:
            host[number], size[number] = answers[i, HOST], answers[i, OCTS]
            hosts[host[number]] = 1
        team[holder] |= answers[i, HOST] == rank
    shares = share(level.own_live, piece, owned, size, host, answers, largest, line)
    return Islands(piece, host, _not_zero(hosts), _not_zero(team)), shares


@routine
def _not_zero(counts: np.ndarray) -> np.ndarray:
    found, count = np.empty(len(counts), np.int64), 0
    for i in range(len(counts)):
        found[count] = i
        count += counts[i] != 0
    return found[:count]


@routine
def _address(rows: np.ndarray, to: np.ndarray, ranks: int) -> tuple[np.ndarray, ...]:
    """For each (rank, i) in `to`, row i: grouped by rank, where each rank's start, and the ranks
    that get any."""
    order, starts = sort_into_groups(to[:, 1], to[:, 0], ranks)
    grouped, counts = np.empty((len(to), rows.shape[1]), np.int64), np.zeros(ranks, np.int64)
    for k in range(len(to)):
        counts[to[k, 0]] += 1
        for column in range(rows.shape[1]):
            grouped[k, column] = rows[order[k], column]
    return grouped, starts, _not_zero(counts)


@routine
def _by_name(answers: np.ndarray) -> np.ndarray:
    """By insertion, since they come as a few sorted runs."""
    for i in range(1, len(answers)):
        while i and answers[i, NAME] < answers[i - 1, NAME]:
            for k in range(answers.shape[1]):
                answers[i, k], answers[i - 1, k] = answers[i - 1, k], answers[i, k]
            i -= 1
    return answers


@routine
def _label(
    neighbours: Neighbours, shell: int, stretches: np.ndarray, owners: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The piece of each live oct held, from 1. By piece: how many octs this rank owns, and whether
    it is open: both this rank and another touch it."""
    up = np.empty(shell, np.uint32)
    for row in range(shell):
        up[row] = row
    for row in range(1, shell):
        prefetch(neighbours.tables, neighbours.place[row] + 512)
        for axis in range(3):
            below = neighbour(neighbours, row, -stride(axis))
            if 0 < below < shell and up[below] != up[row]:
                unite(up, row, below)
    piece, count = np.zeros(shell, np.uint32), 1
    for row in range(1, shell):
        piece[row] = piece[root_of(up, row)] or count
        count += piece[row] == count
    owned, sides = np.zeros(count, np.int64), np.zeros(count, np.uint8)
    for row in range(1, shell):
        first, last = stretches[row, 0], stretches[row, 1]
        mine = owners[first] == rank
        owned[piece[row]] += mine
        sides[piece[row]] |= touches(owners, first, last, rank) | (not mine or first != last) << 1
    is_open = np.empty(count, np.bool_)
    for i in range(count):
        is_open[i] = sides[i] == 3
    return piece, owned, is_open


@routine
def _links(
    level: Level,
    parent: Islands,
    piece: np.ndarray,
    theirs: np.ndarray,
    owned: np.ndarray,
    is_open: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (name, name, owned octs) for the open pieces, and of (name, name of a ghost's piece
    on its own rank, 0); and the rank to which each is reported, for `_address`."""
    stretches, owners, rank = level.stretches, level.domain.owners, level.halo.line[RANK]
    report_to, room = np.zeros(len(owned), np.int64), len(owned)
    for row in range(1, len(piece)):
        first, last = stretches[row, 0], stretches[row, 1]
        if is_open[piece[row]]:
            room += owners[first] != rank
            if len(parent.piece) and touches(owners, first, last, rank):
                report_to[piece[row]] = parent.host[parent.piece[level.parent_cell[row] >> 3]]
    links, to, count = np.empty((room, 3), np.int64), np.empty((room, 2), np.int64), 0
    for i in range(len(owned)):
        if is_open[i]:
            links[count, 0] = links[count, 1] = rank << RANK_SHIFT | i
            links[count, 2], to[count, 0] = owned[i], report_to[i]
            count += 1
    seen = np.full((256, 2), -1)  # a repeat does no harm, so a small hash table will do
    for row in range(1, len(piece)):
        owner = np.int64(owners[stretches[row, 0]])
        if is_open[piece[row]] and owner != rank:
            ours, other = (
                rank << RANK_SHIFT | np.int64(piece[row]),
                owner << RANK_SHIFT | np.int64(theirs[row]),
            )
            slot = (ours * 7 + other * 31 + owner * 97) & 255
            if seen[slot, 0] != ours or seen[slot, 1] != other:
                links[count, 0], links[count, 1] = seen[slot, 0], seen[slot, 1] = ours, other
                links[count, 2], to[count, 0] = 0, report_to[piece[row]]
                count += 1
    for i in range(count):
        to[i, 1] = i
    return links, to[:count]


@inline
def _find(names: np.ndarray, name: int) -> int:
    low, high = 0, len(names) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if names[middle] < name else (low, middle)
    return low


@routine
def _join(links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The answers to a team's reports, and who gets each: the piece's rank and its host.

    An island's host is the rank of its largest piece.
    """
    names, owned, count = np.empty(len(links), np.int64), np.empty(len(links), np.int64), 0
    for i in range(len(links)):
        names[count], owned[count] = links[i, 0], links[i, 2]
        count += links[i, 0] == links[i, 1]
    names = names[:count]
    up, size, largest = (
        np.empty(count, np.uint32),
        np.zeros(count, np.int64),
        np.empty(count, np.int64),
    )
    for i in range(count):
        up[i] = largest[i] = i
    for i in range(len(links)):
        unite(up, _find(names, links[i, 0]), _find(names, links[i, 1]))
    for i in range(count):
        root = root_of(up, i)
        size[root] += owned[i]
        if owned[i] > owned[largest[root]]:
            largest[root] = i
    answers, to, sent = np.empty((count, 5), np.int64), np.empty((2 * count, 2), np.int64), 0
    for i in range(count):
        root = root_of(up, i)
        answers[i, NAME], answers[i, OWNED], answers[i, OCTS] = names[i], owned[i], size[root]
        answers[i, ISLAND], answers[i, HOST] = (
            names[largest[root]],
            names[largest[root]] >> RANK_SHIFT,
        )
        sent = note(to, sent, answers[i, HOST], i)
        if answers[i, HOST] != names[i] >> RANK_SHIFT:
            sent = note(to, sent, names[i] >> RANK_SHIFT, i)
    return answers, to[:sent]
