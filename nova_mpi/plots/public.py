"""The plots of the Python API.

Each draws on the axes `ax`, or else on a new figure of pyplot's, and returns the axes. `runs` is
one run or a list, which are drawn on the same scales.
"""

from collections.abc import Collection, Sequence
from math import inf
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.core.errors import InputError
from nova_mpi.plots.canvas import legend
from nova_mpi.plots.history import QUANTITIES, draw_history
from nova_mpi.plots.images import MAPS, Limits, draw_maps, view_of
from nova_mpi.plots.mass_function import draw_mass_function
from nova_mpi.plots.power import draw_power
from nova_mpi.plots.profiles import draw_profiles, partners
from nova_mpi.plots.summary import draw_summary, measure_summary
from nova_mpi.plots.text import label_of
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
    if halo is not None and centre is not None:
        raise InputError("a map has one centre: give `halo` or `centre`")
    if limits is not None and not (len(limits) == 2 and 0 < limits[0] < limits[1] < inf):
        raise InputError("limits: must be two positive numbers, the lesser first")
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
