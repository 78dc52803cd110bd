"""Snapshots and catalogues as the real yt and pynbody, and plain numpy, see them."""

import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pynbody
import pytest
import yt
from mock_halos import OMEGA, H, Mock, field
from support import ENVIRONMENT, nova

from nova_mpi import InputError, load_catalogue, load_snapshot
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial

A = 0.5  # so that a wrong power of a shows
YT_UNITS = {"index": "", "position": "Mpc", "velocity": "km/s", "mass": "Msun"}
PYNBODY_UNITS = {"pos": "Mpc", "vel": "km s^-1", "mass": "Msol"}
pytestmark = pytest.mark.filterwarnings("ignore:Masses are either", "ignore:Accessing multiple")


@pytest.fixture(scope="module")
def mock():
    mock = field(A)
    mock.particles()
    return mock


@pytest.fixture(scope="module")
def files(mock, tmp_path_factory):
    directory = tmp_path_factory.mktemp("readers")
    mock.write(directory / "snapshot_000.hdf5")
    mock.write(directory / "pieces.hdf5", particles_per_file=5000)
    nova("halos", "snapshot_000.hdf5", "--sorted-copy", "sorted", cwd=directory, ranks=2)
    return directory


@pytest.fixture(scope="module")
def catalogue(files):
    return load_catalogue(files / "halos_000.hdf5")


def assert_particles(mock, ids, position, velocity, mass):
    """In physical Mpc, km/s and Msun."""
    assert np.array_equal(np.sort(ids), 1 + np.arange(len(mock.x)))
    rows = np.asarray(ids, int) - 1
    np.testing.assert_allclose(position, mock.x[rows] % 20 * A / H, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(velocity, mock.v[rows], rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(mass, mock.box.particle_mass / H, rtol=1e-3)


@pytest.mark.parametrize("name", ["snapshot_000.hdf5", "pieces.0.hdf5"])
def test_yt_opens_a_snapshot(mock, files, name):
    ds = yt.load(files / name)
    assert ds.cosmological_simulation
    assert (ds.current_redshift, ds.omega_matter, ds.hubble_constant) == (1 / A - 1, OMEGA, H)
    np.testing.assert_allclose(ds.domain_width.to_value("Mpccm/h"), 20)
    data = ds.all_data()
    assert_particles(mock, *(data["all", f"particle_{k}"].to_value(u) for k, u in YT_UNITS.items()))


@pytest.mark.parametrize("name", ["snapshot_000.hdf5", "pieces"])
def test_pynbody_opens_a_snapshot(mock, files, name):
    sim = pynbody.load(files / name)
    assert [sim.properties[key] for key in ("a", "h", "omegaM0")] == pytest.approx([A, H, OMEGA])
    assert sim.properties["boxsize"].in_units("Mpc a h^-1") == pytest.approx(20, rel=1e-4)
    assert_particles(
        mock, sim["iord"], *(sim[k].in_units(unit) for k, unit in PYNBODY_UNITS.items())
    )


def test_both_open_unequal_masses_without_lambda(mock, tmp_path):
    mass = np.linspace(0.5, 1.5, len(mock.x), dtype=np.float32)
    particles = mock.particles()._replace(mass=mass[:, None])
    box = replace(mock.box, cosmology=Cosmology(OMEGA, 0.0, H))
    path = write_snapshot(serial(), tmp_path / "open.hdf5", particles, box)
    data, sim = yt.load(path).all_data(), pynbody.load(path)
    seen_by_yt = [data["all", f"particle_{key}"].to_value(unit) for key, unit in YT_UNITS.items()]
    seen_by_pynbody = [sim["iord"], *(sim[k].in_units(unit) for k, unit in PYNBODY_UNITS.items())]
    for ids, x, v, m in (seen_by_yt, seen_by_pynbody):
        assert_particles(mock, ids, x, v, np.asarray(m) / mass[np.asarray(ids, int) - 1])
    assert load_snapshot(path).box.cosmology == box.cosmology


def test_yt_opens_a_catalogue(files, catalogue):
    ds = yt.load(files / "halos_000.hdf5")
    assert (ds.current_redshift, ds.omega_matter, ds.hubble_constant) == (1 / A - 1, OMEGA, H)
    data = ds.all_data()
    for kind, rows in (("Group", catalogue.groups), ("Subhalo", catalogue.halos)):
        order = np.argsort(data[kind, "particle_identifier"])
        for name, unit in (("mass", "Msun/h"), ("position", "Mpccm/h"), ("velocity", "km/s")):
            values = data[kind, f"particle_{name}"].to_value(unit)[order]
            np.testing.assert_allclose(values, rows[name], rtol=1e-3)
    # The largest mock halo is in the middle of the box.
    np.testing.assert_allclose(ds.halo("Group", 0).position.to_value("Mpc"), 10 * A / H, atol=0.05)
    for g in range(len(catalogue.groups)):
        assert np.array_equal(
            ds.halo("Group", g)["Group", "member_ids"], catalogue.group_members(g)
        )
    for h in range(len(catalogue.halos)):
        assert np.array_equal(ds.halo("Subhalo", h)["Subhalo", "member_ids"], catalogue.members(h))


def test_pynbody_opens_the_sorted_copy(files, catalogue):
    sim = pynbody.load(files / "sorted" / "snapshot_sorted.hdf5")
    groups, halos = sim.halos(), sim.halos(subhalos=True)
    assert (len(groups), len(halos)) == (len(catalogue.groups), len(catalogue.halos))
    context = sim.conversion_context()
    for g, row in enumerate(catalogue.groups):
        assert np.array_equal(groups[g]["iord"], catalogue.group_members(g))
        for key, name, unit in (
            ("GroupMass", "mass", "Msol h^-1"),
            ("Group_M_Crit200", "m200c", "Msol h^-1"),
            ("Group_R_Crit200", "r200c", "Mpc a h^-1"),
            ("GroupPos", "position", "Mpc a h^-1"),
            ("GroupVel", "velocity", "km s^-1"),
        ):
            value = groups[g].properties[key].in_units(unit, **context)
            np.testing.assert_allclose(value, row[name], rtol=1e-3, err_msg=key)
    for h, row in enumerate(catalogue.halos):
        assert np.array_equal(halos[h]["iord"], catalogue.members(h))
        value = halos[h].properties["SubhaloVel"].in_units("km s^-1", **context)
        np.testing.assert_allclose(value, row["velocity"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:yt")
def test_both_open_a_catalogue_whose_only_group_is_unbound(tmp_path):
    mock = Mock(12**3)
    ids = mock.add(mock.rng.normal(10, 0.05, (50, 3)), mock.rng.normal(0, 9000, (50, 3)))
    mock.write(tmp_path / "hot.hdf5")
    nova("halos", "hot.hdf5", "--sorted-copy", "sorted", cwd=tmp_path)
    ds = yt.load(tmp_path / "hot_halos.hdf5")
    assert ds.index.particle_count == {"Group": 1, "Subhalo": 0}
    assert np.isin(ids, ds.halo("Group", 0)["Group", "member_ids"]).all()
    sim = pynbody.load(tmp_path / "sorted" / "snapshot_sorted.hdf5")
    assert np.isin(ids, sim.halos()[0]["iord"]).all()


def test_each_reader_refuses_the_catalogue_that_it_would_misread(files, tmp_path):
    with pytest.raises(yt.utilities.exceptions.YTUnidentifiedDataType):
        yt.load(files / "sorted" / "fof_subhalo_tab_sorted.hdf5")
    # Named as pynbody expects, beside a snapshot that is not sorted by halo.
    (tmp_path / "snapshot_000.hdf5").symlink_to(files / "snapshot_000.hdf5")
    (tmp_path / "fof_subhalo_tab_000.hdf5").symlink_to(files / "halos_000.hdf5")
    for directory in (files, tmp_path):
        sim = pynbody.load(directory / "snapshot_000.hdf5")
        with pytest.raises((RuntimeError, IndexError, ValueError)):
            sim.halos()[0]["iord"]


def test_arrays_in_physical_units(mock, files, catalogue):
    snapshot = load_snapshot(files / "pieces.hdf5")
    assert_particles(
        mock, snapshot.ids, snapshot.position * A / H, snapshot.velocity, snapshot.mass / H
    )
    rows = snapshot.rows(catalogue.members(0))
    assert snapshot.mass[rows].sum() == pytest.approx(catalogue.halos["mass"][0])
    radius = np.linalg.norm(snapshot.position[rows] - catalogue.halos["position"][0], axis=1)
    assert radius[0] < 1e-6
    assert (np.diff(radius) > -1e-6).all()
    with pytest.raises(KeyError, match="99999"):
        snapshot.rows([1, 99999])
    twin = load_catalogue(files / "sorted" / "fof_subhalo_tab_sorted.hdf5")
    np.testing.assert_allclose(twin.halos["position"], catalogue.halos["position"])


def test_loading_starts_neither_mpi_nor_the_compiler(files):
    script = """if True:
        import sys
        sys.modules["mpi4py"] = sys.modules["numba"] = None
        import nova_mpi
        catalogue = nova_mpi.load_catalogue("halos_000.hdf5")
        nova_mpi.mass_function(catalogue), nova_mpi.match_halos(catalogue, catalogue)
        print(len(nova_mpi.load_snapshot("snapshot_000.hdf5").ids))
    """
    command = [sys.executable, "-c", script]
    assert int(subprocess.check_output(command, cwd=files, env=ENVIRONMENT)) == 24**3


def test_files_that_are_not_catalogues_are_refused(files, tmp_path):
    whole = (files / "halos_000.hdf5").read_bytes()
    (tmp_path / "cut.hdf5").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "newer.hdf5").write_bytes(whole)
    with h5py.File(tmp_path / "newer.hdf5", "r+") as file:
        file["NovaMPI"].attrs["format_version"] = 99
    for path, cause in (
        (tmp_path / "absent.hdf5", "no such file"),
        (tmp_path / "cut.hdf5", "not a whole halo catalogue"),
        (files / "snapshot_000.hdf5", "not a whole halo catalogue"),
        (tmp_path / "newer.hdf5", "format 99 is newer"),
    ):
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            load_catalogue(path)
