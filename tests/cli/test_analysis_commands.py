"""`halos` and `power` on a real run and on a box with no halos, and mistaken requests."""

import runpy
import shutil

import h5py
import numpy as np
import pytest
import yt
from cold_run import command, linear_theory
from colossus.lss.mass_function import massFunction
from matplotlib.figure import Figure
from mock_halos import Mock, field
from scipy.spatial import cKDTree
from support import SHARED, needs_shared, nova

from nova_mpi import InputError, load_catalogue, load_snapshot
from nova_mpi.plots.public import plot_mass_function
from nova_mpi.statistics.mass_function import cumulative, halo_masses
from nova_mpi.statistics.runs import Run


@pytest.fixture
def run(cold_output):
    return cold_output


@pytest.fixture
def mock(tmp_path):
    return field().write(tmp_path / "mock.hdf5")


def test_a_run_leaves_catalogues(run, tmp_path):
    assert len(load_catalogue(run / "halos_000.hdf5").groups) == 0
    nova("halos", run, "-o", tmp_path / "again.hdf5", ranks=2)
    first, again = load_catalogue(run / "halos_001.hdf5"), load_catalogue(tmp_path / "again.hdf5")
    assert first.halos.tobytes() == again.halos.tobytes()
    assert not (run.parent / "output").exists()
    large = first.halos[first.halos["size"] > 100]
    assert len(large) > 10
    assert (large["sphericity"] > 0.165).all()
    assert not (large["spurious"] | large["caustic"]).any()


def test_protohalos_are_measured_on_the_lattice_or_in_the_given_file(run, tmp_path):
    catalogue, start = load_catalogue(run / "halos_001.hdf5"), load_snapshot(run / "snapshot_000")
    command("halos", run, "-o", tmp_path / "h.hdf5", "--initial-conditions", run / "snapshot_000")
    displaced = start.position[start.rows(catalogue.members(3))]
    for found, x in ((catalogue, displaced // 1), (load_catalogue(tmp_path / "h.hdf5"), displaced)):
        moments = np.linalg.eigvalsh(np.cov(((x - x[0] + 16) % 32).T))
        assert found.halos["sphericity"][3] == pytest.approx((moments[0] / moments[2]) ** 0.5, 1e-4)


@needs_shared
def test_groups_are_those_of_the_reference_script(run):
    script = runpy.run_path(str(SHARED / "reference" / "measure.py"))
    x, _ = script["read_snapshot"](run / "snapshot_001.hdf5")
    sizes = np.bincount(script["friends_of_friends"](cKDTree(x, boxsize=1), 0.2 / 32))
    ours = load_catalogue(run / "halos_001.hdf5").groups["size"]
    assert ours.tolist() == sorted(sizes[sizes >= 20], reverse=True)


def test_cold_mass_function_agrees_with_tinker(run):
    catalogue = load_catalogue(run / "halos_001.hdf5")
    linear_theory()
    for particles in (100, 300, 1000):
        mass = catalogue.box.particle_mass * np.geomspace(particles, 1e6, 200)
        density = massFunction(mass, 0, mdef="200m", model="tinker08", q_out="dndlnM")
        expected = np.trapezoid(density, np.log(mass))
        counts = cumulative(halo_masses(catalogue), 32, mass[:1])
        assert counts.low - 0.1 * expected < expected < counts.high + 0.1 * expected


def test_power_table_of_the_start_is_linear_theory(run, tmp_path):
    command("power", run / "snapshot_000.hdf5", "-o", tmp_path / "new" / "power.txt")
    k, power, modes, linear = np.loadtxt(tmp_path / "new" / "power.txt").T
    theory = linear_theory()
    np.testing.assert_allclose(linear, theory.matterPowerSpectrum(k, 199), rtol=5e-3)
    length = np.linalg.norm(np.indices((17,) * 3) - 8, axis=0)
    for i in range(7):
        shell = 2 * np.pi / 32 * length[length.astype(int) == i + 1]
        assert modes[i] == len(shell)
        assert power[i] == pytest.approx(theory.matterPowerSpectrum(shell, 199).mean(), rel=0.02)


def test_warm_scales_are_marked_and_light_halos_flagged(mock):
    command("halos", mock)
    assert not Run(mock).catalogue.halos["spurious"].any()
    warm = Run(mock, wdm_mass=0.05)
    halos = warm.catalogue.halos
    assert 0 < halos["spurious"].sum() < len(halos)
    axes = plot_mass_function(warm, ax=Figure().add_subplot())
    marks = {text.get_text(): text.xy[0] for text in axes.texts}
    # The paper's fit, for Ωm = 0.3 and h = 0.7.
    radius = 0.049 * 0.05**-1.11 * 1.2**0.11 / 2
    assert marks["M$_{fs}$"] == pytest.approx(4 / 3 * np.pi * 8.326e10 * radius**3, rel=0.01)


def test_a_catalogue_of_another_snapshot_is_not_used(mock):
    command("halos", mock)
    Mock(24**3, a=0.5).write(mock)
    assert len(Run(mock).catalogue.halos) == 0


def test_set_fills_in_what_a_header_lacks(mock):
    with h5py.File(mock, "r+") as file:
        del file["Header"].attrs["HubbleParam"]
    with pytest.raises(InputError, match=r"cosmology\.h"):
        command("halos", mock)
    command("halos", mock, "--set", "cosmology.h=0.6")
    assert load_catalogue(mock.with_name("mock_halos.hdf5")).box.cosmology.h == 0.6
    assert load_snapshot(mock, ["cosmology.h=0.6"]).box.cosmology.h == 0.6


def test_fewer_particles_than_ranks_give_an_empty_catalogue(tmp_path):
    Mock(2).write(tmp_path / "two.hdf5")
    nova("halos", "two.hdf5", "--sorted-copy", "sorted", cwd=tmp_path, ranks=3)
    for name in ("two_halos.hdf5", "sorted/fof_subhalo_tab_sorted.hdf5"):
        catalogue = load_catalogue(tmp_path / name)
        assert len(catalogue.groups) == len(catalogue.halos) == len(catalogue.ids) == 0
    assert yt.load(tmp_path / "two_halos.hdf5").index.particle_count == {"Group": 0, "Subhalo": 0}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("halos absent.hdf5", "absent.hdf5: no such file"),
        ("halos mock.hdf5 -o mock.hdf5", "mock.hdf5: holds particles"),
        ("halos mock.hdf5 -o .", "is a directory"),
        ("halos mock.hdf5 --sorted-copy .", "a directory of its own"),
        ("halos mock.hdf5 --initial-conditions other.hdf5", "other.hdf5: 8 particles .* are not"),
        ("halos mock.hdf5 --set mesh.base_level=3", "--set mesh.base_level: only cosmology"),
        ("halos mock.hdf5 --set cosmology.hh=1", "--set cosmology.hh: "),
        ("power mock.hdf5 --linear-power absent.txt", "absent.txt"),
        ("plot densty mock.hdf5", "densty: not a kind of plot"),
        ("plot density mock.hdf5 -o map.txt", "map.txt: the name must end in .png"),
        ("plot density mock.hdf5 --halo 99", "--halo 99: mock.hdf5 has 6 halos"),
        ("plot density mock.hdf5 --halo 0 --centre 1 1 1", "one centre"),
        ("plot power mock.hdf5 --label a --label b", "2 given, for 1 run"),
        ("plot history mock.hdf5", "steps.csv: no such file"),
    ],
)
def test_bad_requests_name_their_cause(mock, monkeypatch, arguments, message):
    monkeypatch.chdir(mock.parent)
    Mock(8).write(mock.with_name("other.hdf5"))
    with pytest.raises(InputError, match=message):
        command(*arguments.split())


def test_a_failure_ends_every_rank_with_one_message(mock):
    shutil.copy(mock, start := mock.with_name("start.hdf5"))
    with h5py.File(start, "r+") as file:
        file["PartType1/ParticleIDs"][0] = 10**6
    result = nova("halos", mock, "--initial-conditions", start, ranks=2, check=False)
    assert result.returncode == 1
    assert result.stderr.count("start.hdf5: ParticleIDs: 1 members") == 1
    assert "Traceback" not in result.stderr
