"""Files that released versions wrote must still open whole.

Each directory in `released/` is the output of `small_run` with 8³ particles, levels 3 to 5 and
halos, on 2 ranks, at a = 0.5. Add one for each new format version, and never rewrite one.
"""

import shutil

import numpy as np
import pytest
from engine import wrapped
from mock_halos import CRITICAL_DENSITY
from small_run import steps
from support import TESTS, nova

import nova_mpi

pytestmark = pytest.mark.parametrize(
    "released", sorted((TESTS / "released").iterdir()), ids=lambda path: path.name
)

COUNT, BOX, A = 8**3, 10.0, 0.5  # Ωm = 1, so the mean density is the critical one


def test_snapshot(released):
    snapshot = nova_mpi.load_snapshot(released / "snapshot_000.hdf5")
    box = snapshot.box
    assert (box.a, box.size, box.cosmology.omega_lambda, box.cosmology.h) == (A, BOX, 0.0, 0.7)
    assert snapshot.ids.tolist() == list(range(COUNT))
    assert set(snapshot.level.tolist()) == {3, 4, 5}
    assert snapshot.mass.sum() == pytest.approx(CRITICAL_DENSITY * BOX**3, rel=1e-4)


def test_catalogue_describes_the_snapshots_particles(released):
    snapshot = nova_mpi.load_snapshot(released / "snapshot_000.hdf5")
    catalogue = nova_mpi.load_catalogue(released / "halos_000.hdf5")
    assert len(catalogue.groups) > len(catalogue.halos) > 1
    for index, halo in enumerate(catalogue.halos):
        rows = snapshot.rows(catalogue.members(index))
        assert set(catalogue.members(index)) <= set(catalogue.group_members(halo["group"]))
        assert halo["mass"] == pytest.approx(snapshot.mass[rows].sum())
        np.testing.assert_allclose(halo["position"], snapshot.position[rows[0]], atol=1e-6)
        np.testing.assert_allclose(halo["velocity"], snapshot.velocity[rows].mean(0), atol=0.01)
        volume = 4 / 3 * np.pi * halo["r200m"] ** 3
        assert halo["m200m"] == pytest.approx(200 * CRITICAL_DENSITY * volume, rel=1e-3)


def test_checkpoint_goes_on_from_the_snapshot(released, tmp_path):
    directory = shutil.copytree(released, tmp_path / "moved")
    later = A + 1e-4
    nova("resume", directory, "--set", f"output.scale_factors=[{later}]", ranks=3)

    before, after = (nova_mpi.load_snapshot(directory / f"snapshot_00{i}.hdf5") for i in (0, 1))
    assert after.ids.tolist() == before.ids.tolist()
    moved = BOX * wrapped((after.position - before.position) / BOX)
    # In Einstein–de Sitter, dx/da = v / (a² H) with H = 100 / a^1.5 in these units.
    velocity = moved / (later - A) * 100 * A**0.5
    for speeds in (velocity, after.velocity):
        np.testing.assert_allclose(speeds, before.velocity, atol=0.02 * before.velocity.max())
    *old, new = steps(directory)
    assert [row["a"] for row in old] == [row["a"] for row in steps(released)]
    assert int(new["cells"]) == pytest.approx(int(old[-1]["cells"]), rel=0.1)
    assert float(new["energy_error"]) == pytest.approx(float(old[-1]["energy_error"]), abs=2e-3)
