"""Merger trees, from catalogues whose histories are known."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from cold_run import command
from hypothesis import given, settings
from hypothesis import strategies as st
from mock_halos import NFW, Mock
from support import nova, on_ranks

import nova_mpi
from nova_mpi import InputError, load_catalogue, load_trees
from nova_mpi.halos.merger_trees import epochs
from nova_mpi.io.catalogue import GROUP, HALO, Findings, Share, write_catalogue
from nova_mpi.parallel.comm import serial
from nova_mpi.statistics.run_trees import save_trees

BOX = Mock(32**3).box


def ids(*spans):
    """From (start, stop) pairs, the centre's first."""
    return np.concatenate([np.arange(*span, dtype=np.uint64) for span in spans])


def write_history(directory, history, sphericity=lambda size: 0.5, limit=np.nan):
    """`history` lists snapshots, which list groups, which list their halos' members."""
    for snapshot, listed in enumerate(history):
        members = [halo for group in listed for halo in group]
        groups, halos = np.zeros(len(listed), GROUP), np.zeros(len(members), HALO)
        halos["size"] = sizes = np.array([len(halo) for halo in members], int)
        halos["offset"], halos["mass"] = np.cumsum(sizes) - sizes, sizes * BOX.particle_mass
        halos["group"] = np.repeat(np.arange(len(listed)), [len(group) for group in listed])
        halos["m200c"], halos["limit_ratio"] = 0.9 * halos["mass"], sizes / limit
        halos["sphericity"] = [sphericity(size) for size in sizes]
        tables = groups, halos, np.concatenate([np.empty(0, np.uint64), *members])
        box = replace(BOX, a=(snapshot + 1) / len(history))
        found = Findings(*(Share(np.arange(len(rows)), rows) for rows in tables), box, {})
        write_catalogue(serial(), directory / f"halos_{snapshot:03d}.hdf5", found)


def grown(directory, history, **options):
    write_history(directory, history, **options)
    return nova_mpi.build_trees(directory)


def sizes(trees, nodes):
    return trees.halos["size"][nodes].tolist()


A, B, C = ids((0, 1000)), ids((1000, 1300)), ids((2000, 2050))
# B falls into A's group, is stripped, and dissolves. C stays apart.
MERGER = [
    [],
    [[A[:400]], [B[:100]]],
    [[A[:800]], [B], [C[:30]]],
    [[ids((0, 1000), (1200, 1300)), B[:200]], [C]],
    [[ids((0, 1000), (1030, 1300)), B[:30]], [C]],
    [[ids((0, 1300))], [C]],
]


def test_a_planted_merger_comes_back_exactly(tmp_path):
    trees = grown(tmp_path, MERGER)
    host, apart = trees.find(0), trees.find(1)
    assert sizes(trees, trees.main_branch(host)) == [1300, 1270, 1100, 800, 400]
    assert sizes(trees, trees.progenitors(host)) == [1270, 30]
    assert sizes(trees, trees.main_branch(trees.progenitors(host)[1])) == [30, 200, 300, 100]
    assert sizes(trees, trees.ancestors(apart)) == [50, 50, 50, 30]
    assert trees.halos["tree"].tolist() == [0] * 9 + [1] * 4
    assert len(set(trees.halos["branch"])) == 3
    guest = trees.halos[trees.find(1, snapshot=3)]
    assert (guest["central_id"], guest["a"], guest["group_m200c"]) == (1000, 4 / 6, 0)
    assert guest["first_in_group"] == trees.find(0, snapshot=3)
    assert trees.halos["next_in_group"][guest["first_in_group"]] == trees.find(1, snapshot=3)
    with pytest.raises(InputError, match="halo 2: snapshot 5 has 2 halos"):
        trees.find(2)


def test_ytree_reads_the_masses_and_redshifts(tmp_path):
    ytree = pytest.importorskip("ytree")
    grown(tmp_path, MERGER)
    arbor = ytree.load(str(tmp_path / "trees.hdf5"))
    host, apart = arbor
    mass = host["prog", "mass"].to("Msun/h").value / BOX.particle_mass
    np.testing.assert_allclose(mass, [1300, 1270, 1100, 800, 400], rtol=1e-6)
    np.testing.assert_allclose(host["prog", "redshift"], 6 / np.arange(6, 1, -1) - 1, atol=1e-6)
    assert (len(list(host["tree"])), len(list(apart["tree"]))) == (9, 4)
    assert [int(node["SubhaloLen"]) for node in host.ancestors] == [1270, 30]


@pytest.mark.parametrize("missed", [1, 3, 4])
@pytest.mark.parametrize("meanwhile", [[[A]], [[ids((0, 1300))]]], ids=["lost", "in its host"])
def test_a_missed_halo_keeps_its_branch(tmp_path, meanwhile, missed):
    trees = grown(tmp_path, [[[A], [B]], *[meanwhile] * missed, [[A, B[:150]]]])
    assert sizes(trees, trees.main_branch(trees.find(1))) == ([150, 300] if missed <= 3 else [150])
    assert len(trees.main_branch(trees.find(0))) == missed + 2


def test_a_stripped_core_goes_on_but_debris_does_not(tmp_path):
    big = ids((5000, 9000))
    host = ids((10_000, 20_000))
    after = [np.concatenate((host, big[25:-40])), big[-40:], big[:25]]
    trees = grown(tmp_path, [[[host], [big]], [after]])
    assert sizes(trees, trees.main_branch(trees.find(1))) == [40]
    assert sizes(trees, trees.main_branch(trees.find(2))) == [25, 4000]


def test_a_branch_is_judged_at_half_its_greatest_mass(tmp_path):
    history = [[[A[:n]], [B[: n // 4]], [C]] for n in (200, 600, 1000, 120)]
    # A is flat only before and after; B is flat just then; C is never heavy enough.
    shapes = {200: 0.1, 120: 0.1, 150: 0.1}
    trees = grown(tmp_path, history, sphericity=lambda size: shapes.get(size, 0.5), limit=400)
    for row, (peak, shape, spurious) in enumerate([(1000, 0.5, 0), (250, 0.1, 1), (50, 0.5, 1)]):
        branch = trees.halos[trees.main_branch(trees.find(row))]
        assert branch["peak_mass"] == pytest.approx([peak * BOX.particle_mass] * 4)
        assert branch["half_mass_sphericity"].tolist() == [shape] * 4
        assert branch["spurious"].tolist() == [spurious] * 4


def test_a_branch_near_the_limit_mass_must_be_rounder(tmp_path):
    history = [[[A[:n]], [B[: n // 4]]] for n in (600, 1000, 120)]
    trees = grown(tmp_path, history, sphericity=lambda size: 0.2, limit=400)
    assert trees.halos["spurious"][[trees.find(0), trees.find(1)]].tolist() == [False, True]


def random_history(seed):
    """Halos that merge, split, vanish, come back, and share groups."""
    rng, history = np.random.default_rng(seed), []
    for _ in range(6):
        cuts = np.sort(rng.choice(np.arange(1, 40), rng.integers(0, 25), replace=False))
        halos = [h for h in np.split(ids((0, 1200)), 30 * cuts) if rng.random() < 0.8]
        groups = np.sort(rng.integers(0, 1 + 3 * len(halos), len(halos)))
        history.append([[halos[i] for i in np.flatnonzero(groups == g)] for g in np.unique(groups)])
    return history


@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_pointers_agree_with_each_other(tmp_path_factory, seed):
    history = random_history(seed)
    trees = grown(tmp_path_factory.mktemp("trees"), history)
    halos = trees.halos
    assert np.bincount(halos["snapshot"], minlength=6).tolist() == [
        sum(map(len, groups)) for groups in history
    ]
    assert (halos["descendant"][halos["index"] == 0] == -1).all()
    for node, halo in enumerate(halos):
        before = trees.progenitors(node)
        assert sorted(before) == np.flatnonzero(halos["descendant"] == node).tolist()
        assert (halos["snapshot"][before] < halo["snapshot"]).all()
        assert (halos["tree"][[*before, halo["first_in_group"]]] == halo["tree"]).all()
        assert node in trees.main_branch(halo["branch"])


def write_trees(comm, directory):
    epochs.MOST_TRACERS, kept = 50, epochs.MOST_TRACERS
    epochs._CHUNK = 100 if comm.size > 1 else epochs._CHUNK
    save_trees(comm, [directory], directory / f"{comm.size}.hdf5")
    epochs.MOST_TRACERS = kept


def test_trees_have_the_same_bits_on_any_number_of_ranks(tmp_path):
    write_history(tmp_path, [[], [[A]], *random_history(5)])
    write_trees(serial(), tmp_path)
    on_ranks(3, write_trees, tmp_path)
    one, many = (load_trees(tmp_path / f"{ranks}.hdf5").halos for ranks in (1, 3))
    assert one["tree"].max() > 1
    assert one.tobytes() == many.tobytes()


def test_snapshots_of_a_merger_give_its_tree(tmp_path):
    before, after = Mock(24**3, a=0.5), Mock(24**3)
    count = sum(
        len(before.add_halo(NFW(n, 8, (x, 5, 5), extent=1))) for n, x in ((900, 4), (400, 9))
    )
    after.add_halo(NFW(count, 8, (6, 5, 5), extent=1))
    before.write(tmp_path / "snapshot_000.hdf5"), after.write(tmp_path / "snapshot_001.hdf5")
    command("halos", tmp_path, "--all")
    catalogues = [load_catalogue(tmp_path / f"halos_00{i}.hdf5") for i in (0, 1)]
    nova("trees", tmp_path, "-o", tmp_path / "new" / "t.hdf5")
    trees = load_trees(tmp_path / "new" / "t.hdf5")
    assert trees.halos["descendant"].tolist() == [-1, 0, 0]
    expected = np.concatenate([catalogue.halos for catalogue in catalogues[::-1]])
    for column in ("mass", "m200c", "position", "velocity", "vmax", "spin"):
        np.testing.assert_allclose(trees.halos[column], expected[column], rtol=1e-12)


def test_a_run_without_halos_has_no_trees(tmp_path):
    assert len(grown(tmp_path, [[], []]).halos) == 0


def test_catalogues_of_different_runs_are_refused(cold_output, tmp_path):
    run = shutil.copytree(cold_output, tmp_path / "run", symlinks=True)
    (run / "halos_001.hdf5").unlink()  # which is then found again
    assert len(nova_mpi.build_trees(run).halos) == len(load_catalogue(run / "halos_001.hdf5").halos)
    with h5py.File(run / "snapshot_001.hdf5", "r+") as file:
        own = file["NovaMPI"].attrs
        assert "fixed_amplitudes = true" in own["parameters"]
        own["parameters"] = own["parameters"].replace("amplitudes = true", "amplitudes = false")
    with pytest.raises(InputError, match=r"halos_001.hdf5: it is of a different run than"):
        command("trees", run)
    command("halos", run)
    with pytest.raises(InputError, match="different runs: their parameters differ"):
        command("trees", run)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trees absent", "absent: no such file"),
        ("trees halos_000.hdf5", "need two snapshots at least, but there is one"),
        ("trees . -o halos_001.hdf5", "halos_001.hdf5: is an input"),
        ("trees . again.hdf5", "are both at a = 1"),
        ("trees . other.hdf5", "different runs: their particle counts differ"),
        ("halos . --all", "no snapshot"),
        ("halos . --all -o x.hdf5", "--all: "),
    ],
)
def test_mistakes_are_named(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_history(tmp_path, [[[A]], [[A]]])
    shutil.copy("halos_001.hdf5", "again.hdf5")
    Mock(8**3, a=0.1).write(tmp_path / "other.hdf5")
    with pytest.raises(InputError, match=message):
        command(*arguments.split())
