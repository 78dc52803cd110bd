"""Bringing rows that are spread over the ranks to a few writers, in the order of their keys.

Every rank sorts and converts a share, so that a writer has only to receive and write.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.quantiles import quantile_keys

CHUNK = 1 << 17  # rows that a rank holds at a time


class Chunk(NamedTuple):
    piece: int
    start: int  # its first row, within the piece
    columns: list[np.ndarray]


def stream_in_order(
    comm: Comm,
    keys: np.ndarray,
    columns_of: Callable[[np.ndarray], list[np.ndarray]],
    edges: Sequence[int],
) -> Iterator[Chunk]:
    """Yields each piece on one rank, chunk after chunk. Collective: all must take it to its end.

    `keys` are uint64, and unique over all ranks. Piece i is rows `edges[i]` to `edges[i + 1]` of
    their order, and piece 0 comes to rank 0. `columns_of(rows)` gives some of this rank's rows.
    """
    order = _order_of(keys)
    rows_before = _row_finder(comm, keys, order, edges[-1])
    # Up to one piece for each rank at a time. Each has a team of ranks, whose first one writes.
    for first in range(0, len(edges) - 1, comm.size):
        piece_edges = np.array(edges[first : first + comm.size + 1])
        team_edges = np.arange(len(piece_edges)) * comm.size // (len(piece_edges) - 1)
        team = np.searchsorted(team_edges, comm.rank, "right") - 1
        writer, *mates = range(*team_edges[team : team + 2])
        plan = _plan(piece_edges, team_edges)
        for (starts, stops), (low, high) in zip(plan, rows_before(plan), strict=True):
            counts = high - low
            rows = order[np.arange(counts.sum()) + np.repeat(high - counts.cumsum(), counts)]
            coming = comm.swap_counts(counts)
            arrived, *columns = (
                comm.exchange(column, counts, coming) for column in (keys[rows], *columns_of(rows))
            )
            if comm.size > 1:
                by_key = np.argsort(arrived, kind="stable")  # which merges the sorted runs
                columns = [column.take(by_key, axis=0) for column in columns]
            if comm.rank != writer:
                comm.transfer([(writer, column) for column in columns], [])
                continue
            for rank in (writer, *mates):
                if (count := stops[rank] - starts[rank]) == 0:
                    break
                if rank != writer:
                    columns = [np.empty((count, *c.shape[1:]), c.dtype) for c in columns]
                    comm.transfer([], [(rank, column) for column in columns])
                yield Chunk(first + int(team), int(starts[rank] - piece_edges[team]), columns)


def _order_of(keys: np.ndarray) -> np.ndarray:
    """`argsort`. Where a key leaves room for its row, a plain sort is several times as fast."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys)
    order = keys.astype(np.int64)
    for start in range(0, len(keys), CHUNK):
        chunk = order[start : start + CHUNK]
        chunk[:] = chunk << bits | start + np.arange(len(chunk))
    order.sort()
    order &= (1 << bits) - 1
    return order


def _plan(piece_edges: np.ndarray, team_edges: np.ndarray) -> np.ndarray:
    """(rounds, 2, ranks): the first row that each rank sorts in each round, and the end."""
    sizes, counts = np.diff(team_edges), np.diff(piece_edges)
    team = np.repeat(np.arange(len(sizes)), sizes)
    share = int(np.max(-(-counts // sizes)))
    # A small share is split too, or its copies would be the peak of the run.
    rounds = max(-(-share // CHUNK), min(4, -(-4 * share // CHUNK)))
    length = -(-counts // (sizes * max(1, rounds)))
    place = np.arange(len(team)) - team_edges[team] + np.arange(rounds)[:, None] * sizes[team]
    ends = piece_edges[team] + np.stack([place, place + 1], axis=1) * length[team]
    return np.minimum(ends, piece_edges[team + 1])


def _row_finder(
    comm: Comm, keys: np.ndarray, order: np.ndarray, total: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A collective function that counts this rank's rows before given places of the whole order."""
    # As signed numbers, since some MPI libraries take the maximum of unsigned ones wrongly.
    extremes = [keys.max(initial=0), ~keys.min(initial=2**64 - 1)]
    sign = np.uint64(1 << 63)
    largest, not_least = comm.max((np.array(extremes) ^ sign).view(np.int64)).view(np.uint64) ^ sign
    least, span = ~not_least, int(largest) - int(~not_least)

    def count_below(offsets: np.ndarray) -> np.ndarray:
        trial = least + np.minimum(offsets, np.uint64(span))
        return np.where(offsets > span, len(keys), np.searchsorted(keys, trial, sorter=order))

    def rows_before(places: np.ndarray) -> np.ndarray:
        if span == total - 1:  # no gaps, as with most IDs: a key tells its place
            return count_below(places.astype(np.uint64))
        distinct, inverse = np.unique(places.ravel(), return_inverse=True)
        found = count_below(quantile_keys(comm, count_below, distinct, span.bit_length()))
        return np.where(distinct == total, len(keys), found)[inverse].reshape(places.shape)

    return rows_before
