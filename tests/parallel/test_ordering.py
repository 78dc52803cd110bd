"""Rows reach their writers whole and in order, however they are spread."""

import numpy as np
import pytest
from support import on_ranks

KEYS = {
    "dense": lambda dice, n: np.arange(n, dtype=np.uint64) + np.uint64(dice.integers(9)),
    "at the top": lambda dice, n: ~np.arange(n, dtype=np.uint64),
    "sparse": lambda dice, n: dice.choice(50 * n, n, replace=False).astype(np.uint64),
    "all 64 bits": lambda dice, n: dice.integers(0, 2**64, n, np.uint64),
}


def _stream_random_cases(comm):
    from nova_mpi.parallel import ordering

    dice, results = np.random.default_rng(0), []
    for make_keys in [*KEYS.values()] * 5:
        total, ordering.CHUNK = int(dice.choice([1, 2, 7, 90])), int(dice.choice([4, 1000]))
        pieces = int(dice.integers(1, min(total, 5) + 1))
        edges = [total * i // pieces for i in range(pieces + 1)]
        everyone = dice.permutation(make_keys(dice, total))
        mine = np.split(everyone, np.sort(dice.integers(0, total + 1, comm.size - 1)))[comm.rank]
        table = np.column_stack([mine, ~mine])
        chunks = list(ordering.stream_in_order(comm, mine, lambda r, t=table: [t[r]], edges))
        assert all(len(chunk.columns[0]) <= ordering.CHUNK for chunk in chunks)
        results.append((np.sort(everyone), edges, chunks))
    return results


@pytest.mark.parametrize("ranks", [1, 3])
def test_each_piece_reaches_one_rank_in_order(ranks):
    for case in zip(*on_ranks(ranks, _stream_random_cases), strict=True):
        keys, edges, on_root = case[0]
        assert on_root[0].piece == 0
        for piece, expected in enumerate(np.split(keys, edges[1:-1])):
            found = ([chunk for chunk in chunks if chunk.piece == piece] for *_, chunks in case)
            (chunks,) = filter(None, found)
            parts = [chunk.columns[0] for chunk in chunks]
            assert [chunk.start for chunk in chunks] == [0, *np.cumsum([*map(len, parts)])[:-1]]
            assert np.array_equal(np.concatenate(parts), np.column_stack([expected, ~expected]))
