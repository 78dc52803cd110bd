"""How runs went, step by step."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nova_mpi.plots.canvas import legend, note, panels
from nova_mpi.plots.text import label_of, literal
from nova_mpi.statistics.steps import History, phase_seconds

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

_TITLES = {
    "max_level": "deepest level",
    "energy_error": "energy error [%]",
    "seconds": "wall time of a base step [s]",
    "imbalance": "busiest rank's work / mean",
    "waiting": "time spent waiting [%]",
}
QUANTITIES = (*_TITLES, "phases")


def history_figure(runs: Sequence["Run"]) -> Figure:
    """A panel for each of `QUANTITIES`."""
    figure, grid = panels(2, 3, (4.4, 3.4))
    histories = [(label_of(run), run.history) for run in runs]
    for axes, quantity in zip(grid.flat, QUANTITIES, strict=True):
        draw_history(axes, quantity, histories)
    legend(grid[0, 0])
    legend(grid[-1, -1])
    return figure


def draw_history(axes: Axes, quantity: str, histories: list[tuple[str, History]]) -> None:
    """Each history comes with its label."""
    if quantity == "phases":
        return _draw_phases(axes, histories)
    for label, history in histories:
        axes.plot(history["a"], _values(history, quantity), label=label)
    axes.set(xlabel="scale factor a", ylabel=_TITLES[quantity])
    if quantity == "max_level":
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if quantity == "waiting":
        axes.set_ylim(-2, 102)
        if not any("seconds_waiting" in history for _, history in histories):
            note(axes, "not recorded")


def _values(history: History, quantity: str) -> np.ndarray:
    phases = (column for name, column in history.items() if name.startswith("seconds_"))
    seconds = sum(phases, np.zeros(len(history["a"])))
    if quantity == "seconds":
        return seconds
    if quantity == "waiting":
        return 100 * history.get("seconds_waiting", np.nan) / np.where(seconds, seconds, np.nan)
    return history[quantity] * (100 if quantity == "energy_error" else 1)


def _draw_phases(axes: Axes, histories: list[tuple[str, History]]) -> None:
    totals = [(label, phase_seconds(history)) for label, history in histories]
    phases = list(dict.fromkeys(name for _, total in totals for name in total))
    thickness = 0.8 / len(totals)
    for i, (label, total) in enumerate(totals):
        seconds = [total.get(name, 0) for name in phases]
        place = np.arange(len(phases)) - 0.4 + (i + 0.5) * thickness
        axes.barh(place, seconds, thickness, label=f"{label}: {sum(seconds):,.1f} s")
    axes.set_yticks(range(len(phases)), [literal(name) for name in phases])
    axes.set_xlabel("wall time [s]")
    axes.yaxis.set_inverted(True)
