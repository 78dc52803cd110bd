"""Properties of the Hilbert keys and of the cuts."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import on_ranks

from nova_mpi.domain.cuts import balanced_cuts
from nova_mpi.domain.hilbert import KEY_END, KEY_LEVELS, hilbert_keys, ranks_of_positions

positions = arrays(np.uint32, (30, 3), fill=st.nothing())
levels = st.integers(1, KEY_LEVELS)


def places(cells, level):
    """Along the curve through a level's cells."""
    keys = hilbert_keys(np.ascontiguousarray(cells << (32 - level), np.uint32))
    return keys >> 3 * (KEY_LEVELS - level)


@given(positions, levels)
def test_a_cell_is_one_stretch_of_the_curve(position, level):
    keys, cells = hilbert_keys(position), position >> (32 - level)
    assert keys.min() >= 0
    assert np.array_equal(keys >> 3 * (KEY_LEVELS - level), places(cells, level))
    assert len(np.unique(places(cells, level))) == len(np.unique(cells, axis=0))


@given(positions, levels)
def test_the_curve_enters_and_leaves_each_cell_through_a_face(position, level):
    cells = (position >> (32 - level)).astype(np.int64)
    own = places(cells, level)
    faces = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    steps = np.array([places((cells + face).clip(0, 2**level - 1), level) - own for face in faces])
    assert np.all((steps == 1).any(axis=0) | (own == 8**level - 1))
    assert np.all((steps == -1).any(axis=0) | (own == 0))


@given(positions, st.lists(st.integers(0, KEY_END - 1), max_size=6), st.integers(0, 3))
def test_a_position_belongs_to_the_last_rank_that_starts_at_or_before_it(position, cuts, repeats):
    keys = hilbert_keys(position)
    cuts = np.sort(np.array([0, *cuts, *[keys[0]] * repeats], np.int64))
    assert np.array_equal(ranks_of_positions(cuts, position), (cuts <= keys[:, None]).sum(1) - 1)


def _load(seed):
    """Keys, costs and first ranks: from one item to many, spread out or in heaps."""
    random = np.random.default_rng(seed)
    count, span = random.choice([1, 2, 30, 500]), 1 << random.choice([0, 4, 30, 63]).item()
    keys = random.integers(0, span, count) + random.choice([0, KEY_END - span])
    return (
        keys,
        random.integers(1, 1 << random.integers(1, 40), count),
        random.choice([0, 2], count),
    )


def _cut_loads(comm, seeds):
    loads = map(_load, seeds)
    return [balanced_cuts(comm, k[r == comm.rank], cost[r == comm.rank]) for k, cost, r in loads]


def test_cuts_share_any_load_to_within_its_heaviest_key():
    seeds = range(40)
    for seed, *cuts in zip(seeds, *on_ranks(3, _cut_loads, seeds), strict=True):
        keys, cost, _ = _load(seed)
        assert np.array_equal(cuts[0], cuts[1]) and np.array_equal(cuts[0], cuts[2])
        assert cuts[0][0] == 0 and np.all(cuts[0][1:] >= cuts[0][:-1])
        shares = np.bincount(np.searchsorted(cuts[0], keys, "right") - 1, cost, 3)
        heaviest = max(cost[keys == key].sum() for key in keys)
        assert np.abs(shares - cost.sum() / 3).max() <= heaviest + 1
