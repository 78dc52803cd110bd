"""Files that released versions wrote must still open whole.

Each directory in `released/` is the output of `small_run` with 8³ particles, levels 3 to 5 and
halos, on 2 ranks, up to a = 0.5. Add one for each new format version, and never rewrite one.
From format 2 there are radiation and dark energy, without which a snapshot keeps format 1, and
earlier outputs, for the trees.
"""

import shutil

import h5py
import numpy as np
import pytest
from engine import wrapped
from mock_halos import CRITICAL_DENSITY
from small_run import steps
from support import TESTS, nova

import nova_mpi
from nova_mpi.io import own_group
from nova_mpi.io.catalogue.columns import FORMAT as CATALOGUE
from nova_mpi.io.checkpoint import FORMAT_VERSION as CHECKPOINT_VERSION

RELEASED = sorted((TESTS / "released").iterdir())
each_release = pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.name)

COUNT, BOX, A = 8**3, 10.0, 0.5
BACKGROUNDS = {  # Ωm, Ωr, ΩΛ, w0 and wa
    "format-1": (1.0, 0.0, 0.0, -1.0, 0.0),
    "format-2": (0.75, 0.01, 0.24, -0.5, 0.25),
    "format-3": (0.75, 0.01, 0.24, -0.5, 0.25),
}


def last(directory, kind):
    return max(directory.glob(f"{kind}_*.hdf5"))


def mean_density(released):
    return BACKGROUNDS[released.name][0] * CRITICAL_DENSITY


def test_the_newest_formats_have_samples():
    newest = max(own_group.FORMAT_VERSION, CATALOGUE.version, CHECKPOINT_VERSION)
    assert RELEASED[-1].name == f"format-{newest}"
    with h5py.File(last(RELEASED[-1], "snapshot")) as file:
        assert file["NovaMPI"].attrs["format_version"] == own_group.FORMAT_VERSION


@each_release
def test_snapshot(released):
    snapshot = nova_mpi.load_snapshot(last(released, "snapshot"))
    box, c = snapshot.box, snapshot.box.cosmology
    assert (box.a, box.size, c.h) == (A, BOX, 0.7)
    background = c.omega_matter, c.omega_radiation, c.omega_lambda, c.w0, c.wa
    assert background == BACKGROUNDS[released.name]
    assert snapshot.ids.tolist() == list(range(COUNT))
    assert set(snapshot.level.tolist()) == {3, 4, 5}
    assert snapshot.mass.sum() == pytest.approx(mean_density(released) * BOX**3, rel=1e-4)


@each_release
def test_catalogue_describes_the_snapshots_particles(released):
    snapshot = nova_mpi.load_snapshot(last(released, "snapshot"))
    catalogue = nova_mpi.load_catalogue(last(released, "halos"))
    assert len(catalogue.groups) > len(catalogue.halos) > 1
    for index, halo in enumerate(catalogue.halos):
        rows = snapshot.rows(catalogue.members(index))
        assert set(catalogue.members(index)) <= set(catalogue.group_members(halo["group"]))
        assert halo["mass"] == pytest.approx(snapshot.mass[rows].sum())
        np.testing.assert_allclose(halo["position"], snapshot.position[rows[0]], atol=1e-6)
        np.testing.assert_allclose(halo["velocity"], snapshot.velocity[rows].mean(0), atol=0.01)
        volume = 4 / 3 * np.pi * halo["r200m"] ** 3
        assert halo["m200m"] == pytest.approx(200 * mean_density(released) * volume, rel=1e-3)


@pytest.mark.parametrize("released", RELEASED[1:], ids=lambda path: path.name)
def test_trees_link_the_catalogues_halos(released):
    trees = nova_mpi.load_trees(released / "trees.hdf5")
    catalogues = [nova_mpi.load_catalogue(path) for path in sorted(released.glob("halos_*"))]
    assert trees.scale_factors.tolist() == [catalogue.box.a for catalogue in catalogues]
    assert len(trees.halos) == sum(len(catalogue.halos) for catalogue in catalogues)
    for node in trees.halos:
        halo = catalogues[node["snapshot"]].halos[node["row"]]
        assert node["mass"] == pytest.approx(halo["mass"], rel=1e-6)
    late, early = trees.halos[trees.main_branch(trees.find(0))]
    members = [set(catalogues[node["snapshot"]].members(node["row"])) for node in (early, late)]
    assert len(members[0] & members[1]) > len(members[0]) / 2


@each_release
def test_checkpoint_goes_on_from_the_snapshot(released, tmp_path):
    directory = shutil.copytree(released, tmp_path / "moved")
    later = A + 1e-4
    nova("resume", directory, "--set", f"output.scale_factors=[{later}]", ranks=3)

    before, after = (nova_mpi.load_snapshot(last(d, "snapshot")) for d in (released, directory))
    assert after.ids.tolist() == before.ids.tolist()
    moved = BOX * wrapped((after.position - before.position) / BOX)
    matter, radiation, dark, w0, wa = BACKGROUNDS[released.name]
    dark *= A ** (-3 * (1 + w0 + wa)) * np.exp(-3 * wa * (1 - A))
    hubble = 100 * np.sqrt(matter / A**3 + radiation / A**4 + dark)
    velocity = moved / (later - A) * A**2 * hubble  # dx/da = v / (a² H)
    for speeds in (velocity, after.velocity):
        np.testing.assert_allclose(speeds, before.velocity, atol=0.02 * before.velocity.max())
    *old, new = steps(directory)
    assert [row["a"] for row in old] == [row["a"] for row in steps(released)]
    assert int(new["cells"]) == pytest.approx(int(old[-1]["cells"]), rel=0.1)
    assert float(new["energy_error"]) == pytest.approx(float(old[-1]["energy_error"]), abs=2e-3)
