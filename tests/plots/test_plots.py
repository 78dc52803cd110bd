"""What each plot shows, against the files that it was drawn from."""

import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from cold_run import command, linear_theory
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from mock_halos import field
from PIL import Image
from small_run import steps
from support import ENVIRONMENT, TIMEOUT, launcher

import nova_mpi
from nova_mpi.plots.text import label_of
from nova_mpi.statistics.runs import Run


@pytest.fixture
def plot(saved_figures, tmp_path):
    """Runs `nova-mpi plot ARGUMENTS`, and returns the axes of what it saved."""

    def draw(*arguments):
        command("plot", *arguments, "-o", path := tmp_path / "picture.png")
        assert Image.open(path).size == pytest.approx(saved_figures[-1].bbox.size, abs=1)
        return saved_figures[-1].axes

    return draw


@pytest.fixture(scope="module")
def early(cold_output):
    """It has no halos."""
    return cold_output / "snapshot_000.hdf5"


@pytest.fixture(scope="module")
def last(cold_output):
    return nova_mpi.load_snapshot(cold_output / "snapshot_001.hdf5")


@pytest.fixture(scope="module")
def hosts(cold_output):
    halos = nova_mpi.load_catalogue(cold_output / "halos_001.hdf5").halos
    return halos[halos["host"] < 0]


def image_of(axes):
    return np.asarray(axes.images[0].get_array())


def counts_in_pixels(snapshot, pixels, right=0, up=1):
    x = snapshot.position
    return np.histogram2d(x[:, up], x[:, right], pixels, [(0, snapshot.box.size)] * 2)[0]


def assert_shows_density(image, snapshot):
    """In blocks that are wider than the smoothing."""
    blocks = image.reshape(4, len(image) // 4, 4, -1).mean(axis=(1, 3))
    counts = counts_in_pixels(snapshot, 4)
    np.testing.assert_allclose(blocks, counts / counts.mean(), atol=0.2)
    assert counts.std() > 0.4 * counts.mean()


def column(directory, name):
    return np.array([float(row[name]) for row in steps(directory)])


def test_maps_show_the_particles_on_shared_scales(plot, cold_output, early, last, hosts):
    kinds = "density,particles,refinement"
    late, start, particles, _, levels, flat, *_ = plot(kinds, cold_output, early, "--pixels", 64)
    assert_shows_density(image_of(late), last)
    assert late.images[0].get_clim() == start.images[0].get_clim()
    assert late.images[0].get_extent() == [0, 32, 0, 32]
    assert late.images[0].origin == "lower"
    circles = np.concatenate([circles.get_offsets() for circles in late.collections])
    expected = hosts["position"][:, :2]
    np.testing.assert_allclose(np.sort(circles, axis=0), np.sort(expected, axis=0), atol=1e-9)
    np.testing.assert_array_equal(image_of(particles), counts_in_pixels(last, 64))
    i, j, _ = (last.position * 2).astype(int).T
    assert (image_of(levels)[j, i] >= last.level).all()
    assert image_of(levels).max() == last.level.max() > image_of(flat).max() == 5


def test_a_map_of_a_halo_has_it_in_the_middle(plot, cold_output):
    halo = nova_mpi.load_catalogue(cold_output / "halos_001.hdf5").halos[0]
    axes = plot("density", cold_output, "--halo", 0, "--axis", "x", "--pixels", 65)[0]
    middle = np.reshape(axes.images[0].get_extent(), (2, 2)).mean(axis=1)
    np.testing.assert_allclose(middle, halo["position"][1:])
    np.testing.assert_allclose(divmod(image_of(axes).argmax(), 65), 32, atol=1)
    assert (axes.get_xlabel()[0], axes.get_ylabel()[0]) == ("y", "z")


def test_mass_functions_count_the_hosts(plot, cold_output, hosts):
    above, binned = plot("mass-function", cold_output, "--mass", "vir")
    masses = hosts["mvir"][hosts["mvir"] > 0]
    mass, density = above.lines[0].get_data()
    np.testing.assert_allclose(density * 32**3, [(masses >= least).sum() for least in mass])
    mass, density = binned.lines[0].get_data()
    counts = [(np.abs(np.log10(masses / middle)) < 1 / 8).sum() for middle in mass]
    np.testing.assert_allclose(density * 32**3 / 4, counts)
    assert sum(counts) == len(masses)


def test_profiles_are_those_of_the_largest_halos(plot, cold_output, early, last, hosts):
    top = plot("profiles", cold_output, early)[0]
    halo = hosts[hosts["mvir"].argmax()]
    r = np.linalg.norm((last.position - halo["position"] + 16) % 32 - 16, axis=1)
    radius, density = top.lines[1].get_data()
    inner, outer = np.outer((radius[1] / radius[0]) ** np.array([-0.5, 0.5]), radius / 1e3)
    counts = np.histogram(r, [*inner, outer[-1]])[0]
    expected = np.where(counts >= 3, counts / (4 / 3 * np.pi * (outer**3 - inner**3)), np.nan)
    np.testing.assert_allclose(density, expected, rtol=1e-6)
    assert np.isfinite(density).sum() > 15
    assert "snapshot_000: no match" in top.get_legend_handles_labels()[1]


def test_power_is_drawn_with_linear_theory_and_ratios(plot, cold_output, early):
    top, bottom = plot("power", early, cold_output)
    lines = {line.get_label(): line.get_data() for line in top.lines}
    (k, start), (_, end) = lines["snapshot_000"], lines["moved"]
    theory = linear_theory().matterPowerSpectrum
    np.testing.assert_allclose(start[2:7], theory(k[2:7], 199), rtol=0.04)
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), end / start)
    k, linear = lines["linear CDM, a = 1"]
    np.testing.assert_allclose(linear, theory(k), rtol=5e-3)


def test_history_shows_the_columns_of_the_steps(plot, cold_output):
    levels, energy, _, imbalance, _, phases = plot("history", cold_output)
    for axes, name, scale in (
        (levels, "max_level", 1),
        (energy, "energy_error", 100),
        (imbalance, "imbalance", 1),
    ):
        expected = column(cold_output, "a"), scale * column(cold_output, name)
        np.testing.assert_allclose(axes.lines[0].get_data(), expected)
    assert len(phases.patches) > 5
    for label, bar in zip(phases.get_yticklabels(), phases.patches, strict=True):
        total = column(cold_output, f"seconds_{label.get_text()}").sum()
        assert bar.get_width() == pytest.approx(total)


def test_history_shows_the_time_spent_waiting_where_it_was_recorded(plot, tmp_path):
    heading = "a,max_level,energy_error,imbalance,seconds_force"
    for name, text in (
        ("new", f"{heading},seconds_waiting\n0.1,5,0,1,3,1\n0.2,5,0,1,1,1\n0.3,5,0,1,0,0\n"),
        ("old", f"{heading}\n0.1,5,0,1,3\n"),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / "steps.csv").write_text(text)
    _, _, seconds, _, waiting, phases = plot("history", tmp_path / "new", tmp_path / "old")
    np.testing.assert_array_equal(seconds.lines[0].get_ydata(), [4, 2, 0])
    np.testing.assert_array_equal(waiting.lines[0].get_ydata(), [25, 50, np.nan])
    assert np.isnan(waiting.lines[1].get_ydata()).all()
    assert [bar.get_width() for bar in phases.patches] == [4, 2, 3, 0]
    assert plot("history", tmp_path / "old")[4].texts[0].get_text() == "not recorded"


@pytest.mark.parametrize("kind", ["mass-function", "profiles"])
def test_empty_plots_say_so(plot, early, kind):
    assert "no halos" in [text.get_text() for text in plot(kind, early)[0].texts]


def test_a_run_leaves_the_summary_of_its_last_state(plot, cold_output, last):
    with rc_context({"text.usetex": True, "savefig.bbox": "tight"}):
        density, _, levels, _, deepest, *_ = plot("summary", cold_output)
    assert_shows_density(image := image_of(density), last)
    assert image_of(levels).max() == last.level.max()
    np.testing.assert_array_equal(deepest.lines[0].get_ydata(), column(cold_output, "max_level"))
    left = np.asarray(Image.open(cold_output / "summary.png"))[44:556, 80:592][::-1]
    colours = colormaps["magma"](density.images[0].norm(image), bytes=True)
    np.testing.assert_allclose(left[2:-2, 2:-2], colours[2:-2, 2:-2], atol=4)


def test_the_summary_compiles_nothing_and_only_rank_0_imports_matplotlib(tmp_path):
    snapshot = field().write(tmp_path / "mock.hdf5")
    script = """if True:
        import sys
        from pathlib import Path
        from nova_mpi.io.reading import read_particles
        from nova_mpi.parallel.comm import world
        from nova_mpi.plots.summary import save_summary
        save_summary(world(), Path("3.png"), *read_particles(world(), "mock.hdf5"), None, Path())
        assert ("matplotlib" in sys.modules) == world().is_root
    """
    job = [*launcher(3), sys.executable, "-m", "mpi4py", "-c", script]
    environment = ENVIRONMENT | {"NOVA_MPI_CACHE": str(tmp_path)}
    subprocess.run(job, cwd=tmp_path, env=environment, check=True, timeout=TIMEOUT)
    assert list(tmp_path.rglob("*.nbc")) == []
    command("plot", "summary", snapshot, "-o", tmp_path / "1.png")
    assert (tmp_path / "1.png").read_bytes() == (tmp_path / "3.png").read_bytes()


def texts_in(svg):
    return [
        "".join(node.itertext()).strip() for node in ElementTree.parse(svg).iterfind(".//{*}text")
    ]


@pytest.mark.parametrize("name", ["run_$m_$s", "a$b$c", r"_50%\$&#{^"])
def test_a_name_is_drawn_as_it_is_spelt(cold_output, tmp_path, name):
    run = shutil.copytree(cold_output, tmp_path / name)
    with rc_context({"svg.fonttype": "none"}):
        for kind in ("particles", "mass-function"):
            command("plot", kind, run, "--pixels", 16, "-o", tmp_path / "picture.svg")
            assert any(name in text for text in texts_in(tmp_path / "picture.svg"))


@pytest.mark.filterwarnings("ignore:Glyph")
@given(st.text("$\\_{}^%x \n\t\0é暗\udcff", min_size=1, max_size=90))
@example(r"$\eta$ = 1, 100$")
@example("$" + "{" * 400 + "$")
def test_any_label_can_be_drawn_and_stays_in_the_legend(label):
    axes = Figure(dpi=20).add_axes((0, 0, 1, 1), xticks=[], yticks=[])
    axes.plot([], [], label=f"{label_of(Run('.', label))} (3)")
    assert len(axes.legend().get_texts()) == 1
    axes.figure.draw_without_rendering()


def test_a_chosen_label_may_hold_a_formula(plot, cold_output):
    label = r"$\eta = 1.08$"
    assert plot("history", cold_output, "--label", label)[0].lines[0].get_label() == label
