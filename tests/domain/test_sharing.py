"""Several stretches for each rank, and clumps that go to one rank whole."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import on_ranks

from nova_mpi.domain.clumps import find_clumps
from nova_mpi.domain.hilbert import KEY_END, hilbert_keys
from nova_mpi.domain.sharing import Load, share_out
from nova_mpi.domain.stretches import Domain
from nova_mpi.parallel.comm import serial

COST = np.tri(3) * [1, 4, 40]  # an item of kind k works on the levels up to k


def _items():
    """Even on the first level. The second lies in a tenth of the curve, and the third in less."""
    random = np.random.default_rng(0)
    widths = np.repeat([1, 0.1, 0.001], [20_000, 5000, 1000])
    keys = (0.3 * (widths < 1) + random.random(len(widths)) * widths) * (KEY_END - 1024)
    return keys.astype(np.int64), np.repeat([0, 1, 2], [20_000, 5000, 1000])


def _share_twice(comm):
    keys, kind = _items()
    mine = np.array([0, 0, 0, 2, 3])[np.arange(len(keys)) % 5] == comm.rank
    first = share_out(comm, Load(keys[mine], kind[mine], COST, np.ones(3)), None)
    mine = Domain.of(*first[:2]).ranks_of(keys) == comm.rank
    return first, share_out(comm, Load(keys[mine], kind[mine], COST, np.ones(3)), first)


def test_every_level_is_balanced_and_a_second_plan_moves_little():
    (keys, kind), plans = _items(), on_ranks(4, _share_twice)
    assert all(np.array_equal(second.cuts, plans[0][1].cuts) for _, second in plans)
    before, after = (Domain.of(*plan[:2]).ranks_of(keys) for plan in plans[0])
    for ranks in before, after:
        work = np.array([COST[kind[ranks == rank]].sum(axis=0) for rank in range(4)])
        assert np.all(work.max(axis=0) < 1.15 * work.mean(axis=0))
    assert np.mean(before != after) < 0.05


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2)), max_size=12), st.integers(0, 2))
def test_a_domain_drops_empty_stretches_and_joins_those_of_one_rank(stretches, first):
    cuts, owners = zip(*[(0, first), *sorted(stretches)], strict=True)
    domain, keys = Domain.of(cuts, owners), np.arange(11)
    assert domain.ranks_of(keys).tolist() == [owners[sum(c <= k for c in cuts) - 1] for k in keys]
    assert np.all(np.diff(domain.cuts) > 0) and np.all(np.diff(domain.owners) != 0)


def _keys_in(cells, level):
    return hilbert_keys(np.ascontiguousarray((2 * cells + 1) << 31 - level, np.uint32))


@given(st.integers(0, 1000))
def test_a_clump_and_its_margin_go_to_one_rank_and_the_rest_stays(seed):
    random, level = np.random.default_rng(seed), 7
    # On the box's corner and in its middle, where the curve passes eight times.
    halos = [centre + random.integers(-2, 2, (30, 3)) & 127 for centre in (0, 64)]
    cells = np.vstack(halos)
    keys, work = _keys_in(cells, level), np.ones(len(cells))
    cuts = np.r_[0, np.sort(random.integers(0, KEY_END, 20))]
    plain = Domain.of(cuts, random.integers(0, 5, len(cuts)))
    domain = find_clumps(serial(), cells, level, keys, work, most=30).laid_over(plain)
    around = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    for halo in halos:
        assert (
            len(set(domain.ranks_of(_keys_in(np.vstack(halo[:, None] + around) & 127, level)))) == 1
        )
    far = _keys_in(random.integers(10, 54, (100, 3)), level)
    assert np.array_equal(domain.ranks_of(far), plain.ranks_of(far))
    assert not len(find_clumps(serial(), cells, level, keys, work, most=29).firsts)
