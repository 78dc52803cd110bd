"""How runs went, step by step."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nova_mpi.plots.canvas import legend, panels
from nova_mpi.statistics.runs import Run
from nova_mpi.statistics.steps import History, phase_seconds

_COLUMNS = {
    "max_level": ("deepest level", 1),
    "energy_error": ("energy error [%]", 100),
    "imbalance": ("busiest rank's work / mean", 1),
}


def plot_history(runs: Sequence[Run]) -> Figure:
    """Levels, energy error, imbalance and the time in each phase."""
    figure, grid = panels(2, 2, (5, 3.4))
    histories, labels = [run.history for run in runs], [run.label for run in runs]
    for axes, name in zip(grid.flat, _COLUMNS, strict=False):
        _draw_column(axes, name, histories, labels)
    legend(grid[0, 0])
    _draw_phases(grid[1, 1], histories, labels)
    return figure


def _draw_column(axes: Axes, name: str, histories: list[History], labels: list[str]) -> None:
    title, scale = _COLUMNS[name]
    for history, label in zip(histories, labels, strict=True):
        axes.plot(history["a"], scale * history[name], label=label)
    axes.set(xlabel="scale factor a", ylabel=title)
    if name == "max_level":
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_phases(axes: Axes, histories: list[History], labels: list[str]) -> None:
    totals = [phase_seconds(history) for history in histories]
    phases = list(dict.fromkeys(name for total in totals for name in total))
    thickness = 0.8 / len(histories)
    for i, (total, label) in enumerate(zip(totals, labels, strict=True)):
        seconds = [total.get(name, 0) for name in phases]
        place = np.arange(len(phases)) - 0.4 + (i + 0.5) * thickness
        axes.barh(place, seconds, thickness, label=f"{label}: {sum(seconds):.0f} s")
    axes.set_yticks(range(len(phases)), phases)
    axes.set_xlabel("wall time [s]")
    axes.invert_yaxis()
    legend(axes)
