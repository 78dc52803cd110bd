"""Several stretches for each rank, and clumps that go to one rank whole."""

import numpy as np
from engine import make_particles
from hypothesis import given
from hypothesis import strategies as st
from support import on_ranks

from nova_mpi.domain.clumps import find_clumps
from nova_mpi.domain.hilbert import KEY_END, hilbert_keys
from nova_mpi.domain.sharing import Load, share_out
from nova_mpi.domain.stretches import Domain
from nova_mpi.gravity.mesh.balance import Balancer
from nova_mpi.gravity.mesh.tally import Summary
from nova_mpi.gravity.solver import LEVELS
from nova_mpi.mesh.fields import oct_keys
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


def _summary(imbalance):
    mean = np.zeros(LEVELS)
    mean[5] = 1000.0  # far less than moving the cuts would cost
    return Summary(None, mean, mean, mean, mean, mean, imbalance * mean, imbalance * mean)


def test_cuts_move_when_the_imbalance_grows_and_not_while_it_is_steady():
    balancer = Balancer(serial(), 5, subcycle=True)
    balancer.divide(None, {}, afresh=True)
    due = []
    for imbalance in (1.3, 1.2, 1.3, 1.25, 1.5):
        balancer.observe(_summary(imbalance), 2 ** np.arange(LEVELS))
        due.append(balancer.due)
    assert due == [False] * 4 + [True]


def _particles_and_octs_apart(comm):
    """On level 6, the octs fill the box, and the particles lie in an eighth of it."""
    x = np.random.default_rng(0).random((40_000, 3)) / 2
    particles = make_particles(x, 0 * x)._replace(level=np.full(len(x), 6, np.uint8))
    codes = np.indices((32,) * 3).reshape(3, -1).T[::7] @ [1 << 42, 1 << 21, 1]
    mine = slice(comm.rank, None, comm.size)
    own = particles.select(np.arange(len(x))[mine])
    domain = Balancer(comm, 5, subcycle=True).divide(own, {6: codes[mine]}, afresh=True)
    keys = hilbert_keys(particles.position), oct_keys(codes, 6)
    return [np.mean(domain.ranks_of(part) == comm.rank) for part in keys]


def test_a_level_has_its_particles_and_its_octs_balanced_apart():
    assert np.max(on_ranks(2, _particles_and_octs_apart)) < 0.6
