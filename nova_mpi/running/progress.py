"""Showing how far a run has come: a bar on a terminal or in a notebook, and lines in a log."""

import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from time import monotonic

import psutil

from nova_mpi.core.log import log
from nova_mpi.integrator.leapfrog import StepReport
from nova_mpi.parallel.launch import MPIRUN


def clock_time(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class _Forecast:
    """The time left, if the recent cost of each unit of a holds to the end."""

    def __init__(self, a_end: float) -> None:
        self._a_end = a_end
        # It starts after the first step, whose time may have gone into compiling.
        self._recent: deque[tuple[float, float]] = deque(maxlen=16)

    def time_left(self, a: float) -> str:
        self._recent.append((a, monotonic()))
        (a0, then), (a1, now) = self._recent[0], self._recent[-1]
        return clock_time((now - then) * (self._a_end - a) / (a1 - a0)) if a1 > a0 else "-:--:--"


def _on_terminal() -> bool:
    """Whether a person sees the output.

    A rank's own stream does not tell: MPICH always gives it a pipe, and Open MPI always a
    pseudo-terminal. The launcher's stream does.
    """
    launcher = None
    with suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if not (MPIRUN.match(parent.name()) or parent.name() == "srun"):
                break
            launcher = parent
    if launcher is None:
        return sys.stdout.isatty()
    try:
        return bool(re.match("/dev/(pts|tty)", os.readlink(f"/proc/{launcher.pid}/fd/1")))  # noqa: PTH115
    except OSError:
        return False


def _in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. IPython on a terminal has no `kernel`."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _describe(step: StepReport) -> str:
    return f"a = {step.a:.4f}  step {step.step}  level {step.max_level}"


def _notebook_bar(
    a_start: float, a_end: float, forecast: _Forecast
) -> Callable[[StepReport], None]:
    """One output of the cell, replaced after each step. Plain HTML needs no widgets installed."""
    from IPython.display import display

    def content(a: float, text: str) -> dict[str, str]:
        done = (a - a_start) / (a_end - a_start) if a_end > a_start else 1
        return {"text/html": f'<progress value="{done:.4f}"></progress> {text}', "text/plain": text}

    output = display(content(a_start, f"a = {a_start:.4f}"), raw=True, display_id=True)

    def show(step: StepReport) -> None:
        text = f"{_describe(step)}  {forecast.time_left(step.a)} left"
        output.update(content(step.a, text), raw=True)

    return show


@contextmanager
def progress(is_root: bool, a_start: float, a_end: float) -> Iterator[Callable[[StepReport], None]]:
    """Yields the function to call after each base step."""
    forecast = _Forecast(a_end)

    def print_line(step: StepReport) -> None:
        log.info(
            f"step {step.step:4d}  a = {step.a:.5f}  level {step.max_level:2d}  "
            f"{step.cells} cells  energy error {step.energy_error:+.2%}  "
            f"{forecast.time_left(step.a)} left"
        )

    if is_root and _in_notebook():
        yield _notebook_bar(a_start, a_end, forecast)
        return
    if not is_root or os.environ.get("TERM") == "dumb" or not _on_terminal():
        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress

    # Redrawn after each step: a thread for that would compete with the ranks.
    with Progress(
        "{task.description}",
        BarColumn(bar_width=24),
        "{task.fields[left]} left",
        console=Console(force_terminal=True, soft_wrap=True),
        auto_refresh=False,
    ) as bar:
        task = bar.add_task(f"a = {a_start:.4f}", total=a_end - a_start, left="-:--:--")
        yield lambda step: bar.update(
            task,
            description=_describe(step),
            completed=step.a - a_start,
            left=forecast.time_left(step.a),
            refresh=True,
        )
