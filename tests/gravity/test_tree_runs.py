"""Whole runs with the tree: their keys, and the same bits on any ranks and through a resume."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import small_run
from engine import EINSTEIN_DE_SITTER, crossed_waves, cusp, make_particles
from support import ENVIRONMENT, nova, on_ranks

import nova_mpi
from nova_mpi.core.particles import Box
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial

TREE = """
[initial_conditions]
path = "start.hdf5"
[gravity]
solver = "tree"
[output]
summary = false
"""
CORNER = np.array([0.01, 0.98, 0.0])
# By name: the particles, the outputs, and further keys.
CASES = {
    kind: ("waves", "0.26,0.28", [f"gravity.softening={kind}", "mesh.base_level=4"])
    for kind in ("fixed", "adaptive", "conservative", "nova")
} | {
    "unequal": ("unequal", "0.26,0.28", ["gravity.softening=conservative"]),
    "one cell": ("cusp", "0.24001,0.24002", ["mesh.base_level=5", "gravity.softening_length=1e-3"]),
    "two particles": ("pair", "0.3,0.4", []),
}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tree")
    mass = np.random.default_rng(1).choice([1.0, 8.0, 0.3], 10**3)
    starts = {
        "waves": crossed_waves(12, 0.24, 0.25, CORNER),
        "unequal": crossed_waves(10, 0.24, 0.25, CORNER, mass),
        "cusp": make_particles(cusp(1500, np.array([0.3, 0.55, 0.8]), 1e-6, 0.01)),
        "pair": make_particles(np.array([[0.99, 0.5, 0.02], [0.03, 0.52, 0.97]])),
    }
    for name, particles in starts.items():
        mean_mass = EINSTEIN_DE_SITTER.mean_density * 1e3 / particles.size
        box = Box(EINSTEIN_DE_SITTER, 10.0, 0.24, particles.size, mean_mass)
        write_snapshot(serial(), directory / f"{name}.hdf5", particles, box)
    shutil.copy(directory / "waves.hdf5", directory / "start.hdf5")
    (directory / "run.toml").write_text(TREE)
    return directory


def _run(directory, name, label, outputs):
    particles, _, keys = CASES[name]
    where = [f"initial_conditions.path={particles}.hdf5", f"output.directory={name} {label}"]
    nova_mpi.run(directory / "run.toml", [*keys, *where, f"output.scale_factors={outputs}"])


def _run_all(comm, directory):
    """Whole runs on one rank. On two, each is begun; on three and five, it is resumed."""
    for name, (_, outputs, _) in CASES.items():
        if comm.size == 2:
            _run(directory, name, "begun", outputs.split(",")[0])
        elif comm.size == 1:
            _run(directory, name, "whole", outputs)
        else:
            copy = directory / f"{name} {comm.size}"
            comm.on_root(lambda n=name, c=copy: shutil.copytree(directory / f"{n} begun", c))
            nova_mpi.resume(copy, [f"output.scale_factors={outputs}"])


@pytest.fixture(scope="module")
def finished(directory):
    for ranks in (1, 2, 3, 5):
        on_ranks(ranks, _run_all, directory)
    return directory


@pytest.mark.parametrize("ranks", [3, 5])
@pytest.mark.parametrize("name", CASES)
def test_same_bits_on_any_ranks_and_through_a_resume(finished, name, ranks):
    small_run.assert_same_run(finished / f"{name} {ranks}", finished / f"{name} whole")
    if name != "two particles":
        assert max(int(row["max_level"]) for row in small_run.steps(finished / f"{name} whole")) > 0


def test_each_softening_gives_its_own_run(finished):
    ends = [small_run.snapshots(finished / f"{name} whole") for name in list(CASES)[:4]]
    assert len({end["snapshot_001.hdf5"]["Velocities"] for end in ends}) == 4


def test_a_resume_between_outputs_keeps_the_bits(finished, tmp_path):
    """The momenta are then half a step ahead, each by its own level's."""
    _, outputs, keys = CASES["conservative"]
    keys = [*keys, f"output.scale_factors={outputs}", f"output.directory={tmp_path / 'run'}"]
    result = nova_mpi.run(finished / "run.toml", [*keys, "checkpoint.wall_time_minutes=1e-9"])
    assert not result.finished and result.a < 0.26
    nova_mpi.resume(tmp_path / "run", ["checkpoint.wall_time_minutes=100"])
    small_run.assert_same_run(tmp_path / "run", finished / "conservative whole")


@pytest.mark.parametrize(
    ("solver", "key"),
    [
        ("tree", "refinement.rule=nova"),
        ("tree", "mesh.max_level=9"),
        ("tree", "mesh.extra_levels=1"),
        ("tree", "mesh.smallest_cell=0.1"),
        ("tree", "gravity.tolerance=1e-4"),
        ("tree", "time.free_fall=0.3"),
        ("mesh", "gravity.softening=fixed"),
        ("mesh", "gravity.softening_length=0.1"),
        ("mesh", "time.step_accuracy=0.01"),
    ],
)
def test_a_key_of_the_other_solver_is_an_error_that_names_both(directory, solver, key):
    with pytest.raises(nova_mpi.InputError) as error:
        nova_mpi.load_parameters(directory / "run.toml", [f"gravity.solver={solver}", key])
    for word in ("run.toml", key.split("=")[0], "mesh", "tree"):
        assert word in str(error.value).replace(str(directory), "")


def test_a_softening_beyond_the_reach_of_the_tree_is_refused(directory):
    keys = ["mesh.base_level=6", "gravity.softening_length=0.5", "output.directory=wide"]
    with pytest.raises(nova_mpi.InputError, match=r"softening_length: .* at most 0\.268"):
        nova_mpi.run(directory / "run.toml", keys)


def test_check_describes_the_tree(directory):
    result = nova("check", directory / "run.toml", "--set", "gravity.softening=nova")
    text = result.stdout + result.stderr
    assert "softening: nova, 27.78 kpc/h" in text and "8³ FFT" in text and "memory:" in text
    assert "refine" not in text


def test_a_mesh_run_loads_no_kernel_of_the_tree():
    script = "import sys, nova_mpi; nova_mpi.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], env=ENVIRONMENT, text=True)
    assert [name for name in loaded.split() if ".gravity.tree." in name] == [
        "nova_mpi.gravity.tree.settings"
    ]
