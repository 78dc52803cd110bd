"""The paper's experiments: the Valinia number, the scripts, and the full-size runs' files."""

import runpy
import sys
from operator import attrgetter

import numpy as np
import pytest
import tomli_w
from PIL import Image
from support import TESTS, long

import nova_mpi
from benchmarks.paper import table1, valinia

LONGER = ("min_particles", "mass_function", "profiles", "cost")


@pytest.mark.parametrize("amplitude", [0.0, 0.1, 0.4])
def test_clumpiness_measures_a_ripple_and_ignores_a_trend(amplitude):
    k, grid = 2 * np.pi / 0.03, np.linspace(0, 0.25, 10_000)
    mass = np.cumsum(
        (1 + 40 * (grid - 0.1) ** 2) * (1 + amplitude * np.cos(k * (grid - 0.125) + 1))
    )
    y = np.interp(np.linspace(0, mass[-1], 50_000), mass, grid)
    filament = valinia.measure(0.5125 - 0.1 * y, y, np.zeros(len(y)))
    smoothed = amplitude / 2**0.5 * np.exp(-0.5 * (k * valinia.ALONG_WIDTH) ** 2)
    assert filament.clumpiness == pytest.approx(smoothed, rel=0.05, abs=1e-3)


def run_valinia(directory, rule, min_particles, side=128, **keys):
    """128³ is the smallest size at which the lattice's own rows do not hide the clumps."""
    table = valinia.parameters(rule, side, min_particles)
    table["refinement"] |= keys
    table["output"] = {"summary": False, "overwrite": True}
    (directory / "run.toml").write_text(tomli_w.dumps(table))
    snapshot = nova_mpi.load_snapshot(nova_mpi.run(directory / "run.toml").snapshots[0])
    return valinia.measure(*snapshot.position.T[:2], snapshot.level)


def test_it_is_the_shape_test_that_keeps_the_valinia_filament_on_the_base_level(tmp_path):
    """Its base cells hold N_c particles at this size, which they do not at 128³."""
    levels = [run_valinia(tmp_path, "nova", 32, 32, eta=eta).level for eta in (1.08, 1e9)]
    assert levels == [4, 5]


def test_nova_leaves_the_valinia_filament_smooth_and_refines_the_nodes(tmp_path):
    filament = run_valinia(tmp_path, "nova", 32)
    assert filament.clumpiness < 0.02
    assert filament.node_level > filament.level == 6


@long
def test_standard_refines_the_valinia_filament_and_breaks_it_up(tmp_path):
    filament = run_valinia(tmp_path, "standard", 8)
    assert filament.clumpiness > 0.1
    assert filament.level > 6


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.fixture
def script(directory, saved_figures, monkeypatch):
    """Runs one in this process, and returns the axes of its figure."""

    def run(name, particles=32, directory=directory):
        options = [f"--particles={particles}", f"--directory={directory}"]
        monkeypatch.setattr(sys, "argv", [name, *options])
        monkeypatch.delitem(sys.modules, f"benchmarks.paper.{name}", raising=False)
        runpy.run_module(f"benchmarks.paper.{name}", run_name="__main__", alter_sys=True)
        size = Image.open(directory / f"{name}.png").size
        assert size == pytest.approx(90 * saved_figures[-1].get_size_inches(), abs=1)
        return saved_figures[-1].axes

    return run


def maps_of(panels):
    return [np.asarray(axes.images[0].get_array()) for axes in panels if axes.images]


def test_table_1_draws_the_measured_scatter(script):
    counts, scatter = script("table1")[0].lines[0].get_data()
    assert dict(zip(counts, scatter, strict=True)) == pytest.approx(table1.PAPER, rel=0.03)


def test_the_valinia_figure_shows_that_only_standard_refines_the_filament(script):
    *standard, nova = (mesh[180, 180] for mesh in maps_of(script("valinia")))
    assert min(standard) > nova == 4


def test_the_warm_box_and_its_filaments_have_a_map_of_each_run(script):
    box, filaments = (maps_of(script(name)) for name in ("wdm_box", "filaments"))
    assert [image.mean() for image in box] == pytest.approx([1] * len(box), abs=0.01)
    for images in (box, filaments):
        assert len({image.tobytes() for image in images}) == len(box) > 2
        # They have the same initial conditions.
        assert np.corrcoef([np.log(image).ravel() for image in images]).min() > 0.8


@long
@pytest.mark.parametrize("name", LONGER)
def test_a_longer_script_draws_measurements_that_differ(script, name):
    panels = script(name, 64)
    curves = [np.asarray(line.get_ydata(), float) for axes in panels for line in axes.lines]
    bars = [np.array([bar.get_width(), bar.get_height()]) for a in panels for bar in a.patches]
    varied = [v for v in (*curves, *bars, *maps_of(panels)) if len(np.unique(v[v > 0])) > 1]
    assert len({values.tobytes() for values in varied}) > 2


def test_a_run_with_other_parameters_is_neither_reused_nor_overwritten(script, tmp_path):
    (tmp_path / "valinia_n32_standard_Nc8").mkdir()
    (file := tmp_path / "valinia_n32_standard_Nc8.toml").write_text("# edited")
    with pytest.raises(SystemExit, match="other parameters"):
        script("valinia", directory=tmp_path)
    assert file.read_text() == "# edited"


def test_the_nine_parameter_files_are_the_runs_of_table_2():
    runs = list(map(nova_mpi.load_parameters, (TESTS.parent / "jobs" / "paper").glob("*.toml")))
    rule_of = attrgetter("rule", "min_particles", "eta")
    found = {(p.initial_conditions.particles_per_side, *rule_of(p.refinement)) for p in runs}
    rules = (("standard", 32, None), ("nova", 32, 1.08), ("nova", 128, 1.03))
    assert found == {(n, *rule) for n in (256, 512, 1024) for rule in rules}
    assert len({p.output.directory for p in runs}) == 9
    assert {(p.initial_conditions.box_size, p.cosmology.wdm_mass) for p in runs} == {(50, 0.2)}
