"""A snapshot knows its spectrum and its first positions, whatever has become of the inputs."""

import shutil

import h5py
import numpy as np
import pytest
from cold_run import command
from particle_files import Load, write_hdf5

import nova_mpi
from nova_mpi.statistics.runs import Run

K = np.geomspace(1e-3, 300, 200)
POWER = 2e6 * K / (1 + (K / 0.02) ** 2) ** 1.75
OUTPUT = '[refinement]\nrule = "none"\n[output]\nsummary = false\n'
GAUSSIAN = (
    "[cosmology]\nomega_matter = 0.3\nh = 0.7\nsigma_8 = 0.8\n[initial_conditions]\n"
    'kind = "gaussian"\nparticles_per_side = 8\nbox_size = 8\npower_spectrum = "pk.txt"\n'
)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("pk.txt", np.c_[K, POWER])
    np.savetxt("model.txt", np.c_[K, 1 / (1 + (K / 2) ** 2)])  # a half at k = 2
    (tmp_path / "run.toml").write_text(GAUSSIAN + OUTPUT)
    (tmp_path / "late.toml").write_text(f"[initial_conditions]\n{OUTPUT}")


def run(file, directory, times, *keys):
    keys = (*keys, f"output.directory={directory}", f"output.scale_factors={times}")
    return nova_mpi.run(file, keys).snapshots[-1]


def known(snapshot):
    run = Run(snapshot)
    limit = run.provenance.limit_mass(run.box.cosmology, 1.0)
    position = run.start.particles().position
    return run.cutoff.half_mode_mass, limit, run.theory.cold.tobytes(), position.tobytes()


@pytest.mark.parametrize(
    "model",
    [
        "cosmology.wdm_mass=0.25",
        "cosmology.alpha_beta_gamma=[0.3,2,-3]",
        "initial_conditions.transfer_function=model.txt",
    ],
)
def test_it_outlasts_the_tables_a_resume_and_the_earlier_runs(tmp_path, model):
    first = run("run.toml", "first", [0.2], model)
    expected = known(first)
    for table in ("pk.txt", "model.txt", "first/linear_power_z0.txt"):
        np.savetxt(table, np.c_[K, K**0])
    resumed = nova_mpi.resume("first", ["output.scale_factors=[0.21]"]).snapshots[-1]
    second = run("late.toml", "second", [0.22], f"initial_conditions.path={resumed}")
    command("convert", second, "--to=swift", "-o", "swift.hdf5")
    for directory in ("first", "second"):
        shutil.rmtree(directory)
    assert (
        known(run("late.toml", "third", [0.23], "initial_conditions.path=swift.hdf5")) == expected
    )


def test_a_run_that_starts_again_keeps_the_spectrum_of_its_snapshots():
    expected = known(run("run.toml", "out", [0.02, 0.03], "cosmology.wdm_mass=0.25"))
    shutil.rmtree("out/checkpoints")
    before = nova_mpi.load_snapshot("out/snapshot_001.hdf5").position
    shutil.move("out/snapshot_001.hdf5", "old.hdf5")
    np.savetxt("pk.txt", np.c_[K, POWER / K**0.1])
    again = nova_mpi.resume("out").snapshots[-1]
    assert known(again) == expected
    assert (nova_mpi.load_snapshot(again).position == before).all()


def test_the_scales_are_those_of_the_simulated_spectrum():
    snapshot = run("run.toml", "out", [0.02], "initial_conditions.transfer_function=model.txt")
    density, k = 0.3 * 2.7754e11, np.geomspace(0.1, 10, 10_000)
    peak = k[np.argmax(k**4 / (1 + (k / 0.02) ** 2) ** 1.75 / (1 + (k / 2) ** 2) ** 2)]
    expected = 4 / 3 * np.pi * density * (np.pi / 2) ** 3, 10.1 * density / peak**2
    assert known(snapshot)[:2] == pytest.approx(expected, rel=0.02)


def test_snapshots_without_a_record_follow_their_parameters():
    first = run("run.toml", "first", [0.2], "cosmology.wdm_mass=0.25")
    second = run("late.toml", "second", [0.21], f"initial_conditions.path={first}")
    expected = known(second)
    for path in (first, second):
        with h5py.File(path, "r+") as file:
            del file["NovaMPI/Provenance"]
    assert known(second) == expected


def test_initial_conditions_that_have_changed_are_not_used(tmp_path, warnings_logged):
    load = Load()
    write_hdf5(tmp_path / "ics", load)
    snapshot = run("late.toml", "out", [0.041], "initial_conditions.path=ics.hdf5")
    assert Run(snapshot).start.count == 50
    load.position = load.position[::-1]
    write_hdf5(tmp_path / "ics", load)
    assert Run(snapshot).start is None
    assert "ics.hdf5 has changed since" in warnings_logged[-1]


def test_a_thinned_copy_of_initial_conditions_is_its_own_start():
    command("ics", "run.toml")
    with h5py.File("output/initial_conditions.hdf5", "r+") as file:
        for name in list(particles := file["PartType1"]):
            particles[name] = particles.pop(name)[::2]
        header = file["Header"].attrs
        header["NumPart_ThisFile"] = header["NumPart_Total"] = header["NumPart_Total"] // 2
        header["MassTable"] = 2 * header["MassTable"]
    path = "initial_conditions.path=output/initial_conditions.hdf5"
    assert Run(run("late.toml", "out", [0.02], path)).start.count == 256


def test_a_snapshot_carries_radiation_and_dark_energy():
    keys = "cosmology.w0=-0.9", "cosmology.wa=0.1", "cosmology.omega_radiation=9e-5"
    cosmology = nova_mpi.load_snapshot(run("run.toml", "out", [0.02], *keys)).box.cosmology
    assert (cosmology.w0, cosmology.wa, cosmology.omega_radiation) == (-0.9, 0.1, 9e-5)
    assert cosmology.omega_curvature == pytest.approx(0, abs=1e-12)
