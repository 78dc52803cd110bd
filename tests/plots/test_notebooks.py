"""The analysis and plots of the Python API, and docs/notebooks.md in a real Jupyter kernel."""

import re

import numpy as np
import pytest
from cold_run import command
from matplotlib import pyplot
from matplotlib.figure import Figure
from mock_halos import NFW, Mock
from support import ENVIRONMENT, TESTS, TIMEOUT, nova, on_ranks

import nova_mpi
from nova_mpi import InputError

PLOTS = ["plot_map", "plot_mass_function", "plot_profile", "plot_power", "plot_history"]


@pytest.fixture(scope="module")
def run(cold_output):
    return nova_mpi.open_run(cold_output)


def test_the_page_runs_in_a_kernel_which_shows_progress_and_pictures(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    page = (TESTS.parent / "docs" / "notebooks.md").read_text(encoding="utf-8")
    cells = [nbformat.v4.new_code_cell(c) for c in re.findall(r"```python\n(.*?)```", page, re.S)]
    (tmp_path / "cdm.toml").write_text(nova("init", "cdm").stdout)
    bars = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"] == "update_display_data":
                bars.append(message["content"]["data"]["text/html"])
            return super().process_message(message, *arguments)

    client = Client(nbformat.v4.new_notebook(cells=cells), timeout=TIMEOUT)
    cells = client.execute(cwd=tmp_path, env=ENVIRONMENT).cells
    a = nova_mpi.open_run(tmp_path / "output").history["a"]
    done = [float(re.search(r'<progress value="(.*?)"', bar)[1]) for bar in bars]
    np.testing.assert_allclose(done, (a - 0.02) / 0.98, atol=1e-4)
    assert not any("energy error" in output.get("text", "") for output in cells[0].outputs)
    assert ["image/png" in output.data for output in cells[2].outputs] == [True]


def test_halos_and_spectra_are_those_of_the_commands(cold_output, tmp_path):
    written = nova_mpi.load_catalogue(cold_output / "halos_001.hdf5")
    found = nova_mpi.find_halos(str(cold_output))
    for name in written.halos.dtype.names:  # the file's unit of mass rounds the last bit
        np.testing.assert_allclose(found.halos[name] * 1.0, written.halos[name] * 1.0, rtol=1e-15)
    np.testing.assert_array_equal(found.members(1), written.members(1))
    command("power", cold_output, "--mesh", 16, "-o", tmp_path / "power.txt")
    result = nova_mpi.Result(cold_output, [], 1.0, True)
    spectrum = nova_mpi.power_spectrum(result, 16)
    np.testing.assert_allclose(spectrum[:3], np.loadtxt(tmp_path / "power.txt").T[:3], rtol=1e-8)


def test_an_opened_run_keeps_the_halos_that_were_found_in_it(cold_output):
    run = nova_mpi.open_run(cold_output)
    groups = nova_mpi.find_halos(run, min_members=200).groups
    axes = nova_mpi.plot_mass_function(run, "fof", ax=Figure().add_subplot())
    assert groups["size"].min() >= 200
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), np.unique(groups["mass"]))


def test_a_profile_is_that_of_the_planted_halo(tmp_path):
    mock, halo = Mock(24**3), NFW(4000, 6, (0.02, 19.99, 0))
    mock.add_halo(halo)
    edges = mock.r200c(halo) * np.array([0, 0.25, 0.5, 1])
    profile = nova_mpi.density_profile(mock.write(tmp_path / "mock.hdf5"), edges=edges)
    np.testing.assert_allclose(profile.enclosed, mock.mass_within(halo, edges[1:]), rtol=0.06)


def _measure_on_rank_1(comm, path):
    return nova_mpi.power_spectrum(path, 8).power if comm.rank == 1 else None


def test_one_rank_of_a_job_can_analyse_alone(run):
    alone = on_ranks(2, _measure_on_rank_1, run.path)[1]
    np.testing.assert_array_equal(alone, nova_mpi.power_spectrum(run, 8).power)


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_given_axes_or_on_new_ones(run, name):
    plot, options = getattr(nova_mpi, name), {"pixels": 32} if name == "plot_map" else {}
    other, given = Figure().subplots(2)
    assert plot(run, ax=given, **options) is given
    assert given.has_data() and not other.has_data() and not pyplot.get_fignums()
    new = plot(run, **options)
    assert new.figure is pyplot.gcf()
    pyplot.close()
    assert (new.get_xlim(), new.get_ylim()) == (given.get_xlim(), given.get_ylim())


def test_plots_that_share_axes_differ_in_colour_and_share_a_legend(run):
    axes = nova_mpi.plot_power(run, 16, ax=Figure().add_subplot())
    nova_mpi.plot_power(run.path / "snapshot_000.hdf5", 16, ax=axes)
    late, early = (line for line in axes.lines if line.get_gid() == "measured")
    assert late.get_color() != early.get_color()
    assert axes.get_ylim()[0] < min(early.get_ydata()) < max(late.get_ydata()) < axes.get_ylim()[1]
    assert [text.get_text() for text in axes.get_legend().texts].count("particle Nyquist") == 1


def test_the_summary_fills_a_figure(run):
    _, levels, *history = nova_mpi.plot_summary(run, figure=Figure())
    assert levels.images[0].get_array().max() == run.contents[0].level.max()
    np.testing.assert_array_equal(history[0].lines[0].get_xdata(), run.history["a"])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("find_halos", {"linking_length": 0}, "linking_length: must be above 0"),
        ("find_halos", {"min_members": 2}, "min_members: must be at least 10"),
        ("power_spectrum", {"mesh": 6.5}, "mesh: must be a whole number"),
        ("density_profile", {"halo": -1}, r"halo -1: .* has \d+ halos"),
        ("density_profile", {"edges": [1, 0.5]}, "edges: must be two or more increasing"),
        ("plot_map", {"kind": "densty"}, "kind: 'densty' is not one of density"),
        ("plot_map", {"axis": "w"}, "axis: 'w'"),
        ("plot_map", {"centre": (1, 2)}, "centre: must be three finite"),
        ("plot_map", {"width": -1}, "width: must be a positive"),
        ("plot_map", {"limits": (0, 1)}, "limits: must be two positive"),
        ("plot_map", {"halo": 0, "centre": (1, 2, 3)}, "one centre"),
        ("plot_mass_function", {"definition": "500c"}, "definition: '500c'"),
        ("plot_history", {"quantity": "a"}, "quantity: 'a'"),
        ("plot_power", {"ax": np.empty(2)}, "ax: must be one matplotlib Axes"),
    ],
)
def test_bad_arguments_are_named(run, name, options, message):
    with pytest.raises(InputError, match=message):
        getattr(nova_mpi, name)(run, **options)


@pytest.mark.parametrize(
    ("runs", "message"),
    [([], "at least one"), (3, "must be a path"), ("absent", "absent: no such")],
)
def test_what_is_no_run_is_refused(runs, message):
    with pytest.raises(InputError, match=message):
        nova_mpi.plot_power(runs, ax=Figure().add_subplot())
