"""The paper's experiments: the Valinia number, the scripts, and the full-size runs' files."""

import subprocess
import sys
from operator import attrgetter

import numpy as np
import pytest
import tomli_w
from PIL import Image
from support import ENVIRONMENT, TESTS, TIMEOUT, long

import nova_mpi

SCRIPTS = TESTS.parent / "benchmarks" / "paper"
LONGER = ("min_particles", "mass_function", "profiles", "cost")


@pytest.fixture
def valinia(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return __import__("valinia")


@pytest.mark.parametrize("amplitude", [0.0, 0.1, 0.4])
def test_clumpiness_measures_a_ripple_and_ignores_a_trend(valinia, amplitude):
    k, grid = 2 * np.pi / 0.03, np.linspace(0, 0.25, 10_000)
    mass = np.cumsum(
        (1 + 40 * (grid - 0.1) ** 2) * (1 + amplitude * np.cos(k * (grid - 0.125) + 1))
    )
    y = np.interp(np.linspace(0, mass[-1], 50_000), mass, grid)
    filament = valinia.measure(0.5125 - 0.1 * y, y, np.zeros(len(y)))
    smoothed = amplitude / 2**0.5 * np.exp(-0.5 * (k * valinia.ALONG_WIDTH) ** 2)
    assert filament.clumpiness == pytest.approx(smoothed, rel=0.05, abs=1e-3)


def run_valinia(valinia, directory, rule, min_particles):
    """128³ is the smallest size at which the lattice's own rows do not hide the clumps."""
    table = valinia.parameters(rule, 128, min_particles) | {"output": {"summary": False}}
    (directory / "run.toml").write_text(tomli_w.dumps(table))
    snapshot = nova_mpi.load_snapshot(nova_mpi.run(directory / "run.toml").snapshots[0])
    return valinia.measure(*snapshot.position.T[:2], snapshot.level)


def test_nova_leaves_the_valinia_filament_smooth_and_refines_the_nodes(valinia, tmp_path):
    filament = run_valinia(valinia, tmp_path, "nova", 32)
    assert filament.clumpiness < 0.02
    assert filament.node_level > filament.level == 6


@long
def test_standard_refines_the_valinia_filament_and_breaks_it_up(valinia, tmp_path):
    filament = run_valinia(valinia, tmp_path, "standard", 8)
    assert filament.clumpiness > 0.1
    assert filament.level > 6


def script(name, *arguments):
    command = [sys.executable, SCRIPTS / f"{name}.py", *map(str, arguments)]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=TIMEOUT)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.mark.parametrize(
    ("name", "particles"),
    [
        *((name, 32) for name in ("table1", "valinia", "wdm_box", "filaments")),
        *(pytest.param(name, 64, marks=long) for name in LONGER),
    ],
)
def test_a_script_ends_in_its_figure(directory, name, particles):
    result = script(name, "--particles", particles, "--directory", directory)
    assert result.returncode == 0, result.stderr
    assert len(Image.open(directory / f"{name}.png").getcolors()) > 20


def test_a_run_with_other_parameters_is_neither_reused_nor_overwritten(tmp_path):
    (tmp_path / "valinia_n32_standard_Nc8").mkdir()
    (file := tmp_path / "valinia_n32_standard_Nc8.toml").write_text("# edited")
    result = script("valinia", "--particles", 32, "--directory", tmp_path)
    assert result.returncode == 1 and "other parameters" in result.stderr
    assert file.read_text() == "# edited"


def test_the_nine_parameter_files_are_the_runs_of_table_2():
    runs = list(map(nova_mpi.load_parameters, (TESTS.parent / "jobs" / "paper").glob("*.toml")))
    rule_of = attrgetter("rule", "min_particles", "eta")
    found = {(p.initial_conditions.particles_per_side, *rule_of(p.refinement)) for p in runs}
    rules = (("standard", 32, None), ("nova", 32, 1.08), ("nova", 128, 1.03))
    assert found == {(n, *rule) for n in (256, 512, 1024) for rule in rules}
    assert len({p.output.directory for p in runs}) == 9
    assert {(p.initial_conditions.box_size, p.cosmology.wdm_mass) for p in runs} == {(50, 0.2)}
