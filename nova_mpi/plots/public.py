"""The plots of the Python API.

Each draws on the axes `ax`, or else on a new figure of pyplot's, and returns the axes. `runs` is
one run or a list, which are drawn on the same scales.
"""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.core.errors import InputError
from nova_mpi.io.merger_trees import Trees
from nova_mpi.plots.canvas import legend
from nova_mpi.plots.encoding import check_format
from nova_mpi.plots.history import QUANTITIES, draw_history
from nova_mpi.plots.images import MAPS, Limits, check_limits, draw_maps, view_of
from nova_mpi.plots.mass_function import draw_mass_function
from nova_mpi.plots.movie import write_movie
from nova_mpi.plots.power import draw_power
from nova_mpi.plots.profiles import draw_profiles, partners
from nova_mpi.plots.subhalos import draw_subhalos
from nova_mpi.plots.summary import draw_summary, measure_summary
from nova_mpi.plots.text import label_of
from nova_mpi.plots.trees import MASS_COLUMNS, Past, draw_mass_history, draw_tree, past_in, pasts_of
from nova_mpi.statistics.choosing import checked_row, chosen_halo
from nova_mpi.statistics.maps import View
from nova_mpi.statistics.mass_function import DEFINITIONS
from nova_mpi.statistics.public import RunLike, all_opened, checked_mesh, opened

Runs = RunLike | Sequence[RunLike]


def plot_map(
    run: RunLike,
    kind: str = "density",
    *,
    ax: Axes | None = None,
    halo: int | None = None,
    axis: str = "z",
    centre: tuple[float, float, float] | None = None,
    width: float | None = None,
    depth: float | None = None,
    pixels: int = 800,
    circles: bool = True,
    limits: Limits | None = None,
) -> Axes:
    """The `density`, `particles` or `refinement` of a slab, whose sizes are in comoving Mpc/h.

    By default the slab is the box, a zoom's fine region, or the surroundings of the row `halo`.
    `limits` fixes the ends of the density's colour scale, and `circles` marks halos on it.
    """
    _one_of("kind", kind, MAPS)
    _check_map(halo, centre, limits)
    view, run = View(axis, centre, width, depth, pixels), opened(run)
    view = view_of([run], view, None if halo is None else checked_row(run, halo))
    draw_maps([ax := _axes(ax, (6.6, 5.4))], [run], kind, view, circles, limits)
    return ax


def plot_mass_function(
    runs: Runs, definition: str = "200m", *, ax: Axes | None = None, cumulative: bool = True
) -> Axes:
    """n(> M), or else dn/dlog10 M, beside theory. `definition` is as for `mass_function`."""
    _one_of("definition", definition, DEFINITIONS)
    runs = all_opened(runs)
    draw_mass_function(ax := _axes(ax), runs, definition, cumulative)
    return ax


def plot_profile(runs: Runs, halo: int | None = None, *, ax: Axes | None = None) -> Axes:
    """That row of the first run, by default its largest halo, and its partners in the others."""
    runs = all_opened(runs)
    (rows,) = partners(runs, [chosen_halo(runs[0], halo)])
    draw_profiles([ax := _axes(ax)], runs, rows)
    return ax


def plot_subhalos(runs: Runs, halo: int | None = None, *, ax: Axes | None = None) -> Axes:
    """How many subhalos that halo, chosen as for `plot_profile`, has above each bound mass."""
    runs = all_opened(runs)
    (rows,) = partners(runs, [chosen_halo(runs[0], halo)])
    draw_subhalos(ax := _axes(ax), runs, rows)
    return ax


def plot_mass_history(
    trees: Trees | Runs,
    halo: int | None = None,
    definition: str = "200m",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The mass along the main branch of that row of the last catalogue; by default, the largest.

    `trees` comes from `load_trees` or `build_trees`, or is their file, or runs that hold one.
    """
    _one_of("definition", definition, MASS_COLUMNS)
    pasts = _pasts(trees, halo)
    draw_mass_history(ax := _axes(ax), pasts, definition)
    return ax


def plot_tree(trees: Trees | RunLike, halo: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The merger tree of a halo, which is named as for `plot_mass_history`."""
    (past,) = _pasts(trees if isinstance(trees, Trees) else opened(trees), halo)
    draw_tree(ax := _axes(ax), past)
    return ax


def _pasts(trees: Trees | Runs, halo: int | None) -> list[Past]:
    if isinstance(trees, Trees):
        return [past_in(trees, halo)]
    return pasts_of(all_opened(trees), [halo])


def plot_power(runs: Runs, mesh: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The spectra of `power_spectrum`, beside linear theory."""
    runs, mesh = all_opened(runs), checked_mesh(mesh)
    draw_power(ax := _axes(ax), runs, mesh)
    return ax


def plot_history(runs: Runs, quantity: str = "energy_error", *, ax: Axes | None = None) -> Axes:
    """`max_level`, `energy_error`, `seconds`, `imbalance` or `waiting` by step; or `phases`."""
    _one_of("quantity", quantity, QUANTITIES)
    histories = [(label_of(run), run.history) for run in all_opened(runs)]
    draw_history(ax := _axes(ax), quantity, histories)
    legend(ax)
    return ax


def plot_summary(run: RunLike, *, figure: Figure | None = None) -> list[Axes]:
    """What a run leaves as summary.png. It fills a whole figure, and returns the panels' axes."""
    run = opened(run)
    summary = measure_summary(run.comm, *run.contents, run.parameters, run.directory)
    return draw_summary(_new_figure() if figure is None else figure, summary)


def save_movie(
    run: RunLike,
    path: str | Path = "movie.gif",
    *,
    halo: int | None = None,
    axis: str = "z",
    centre: tuple[float, float, float] | None = None,
    width: float | None = None,
    depth: float | None = None,
    pixels: int = 800,
    limits: Limits | None = None,
    fps: float | None = None,
) -> Path:
    """Writes what `nova-mpi plot movie` does. The options are those of `plot_map`."""
    check_format(path := Path(path))
    _check_map(halo, centre, limits)
    if fps is not None and not 0.1 <= fps <= 50:
        raise InputError("fps: must be from 0.1 to 50")
    view, run = View(axis, centre, width, depth, pixels), opened(run)
    write_movie(run, path, view, None if halo is None else checked_row(run, halo), limits, fps)
    return path


def _check_map(halo: int | None, centre: Sequence[float] | None, limits: Limits | None) -> None:
    if halo is not None and centre is not None:
        raise InputError("a map has one centre: give `halo` or `centre`")
    check_limits(limits, "limits")


def _one_of(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name}: {value!r} is not one of {', '.join(choices)}")


def _axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.5)) -> Axes:
    if ax is None:
        return _new_figure(figsize=size, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax: must be one matplotlib Axes, but is {type(ax).__name__}")
    return ax


def _new_figure(**options: Any) -> Figure:
    from matplotlib import pyplot  # a notebook shows only the figures that pyplot knows

    return pyplot.figure(**options)
