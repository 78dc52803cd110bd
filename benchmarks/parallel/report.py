"""The tables and plots of `scaling.py`. Each row is one job, as `scaling.summarise` gives it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Row = dict[str, Any]


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _ideal_seconds(rows: list[Row]) -> np.ndarray:
    """If each particle cost as much as in the smallest job."""
    load = np.array([row["particle_count"] / row["ranks"] for row in rows])
    return rows[0]["seconds"] * load / load[0]


def times_table(rows: list[Row]) -> str:
    return markdown(
        [
            {
                "Ranks": str(row["ranks"]),
                "Particles": f"{row['particle_count']:,}",
                "Base step [s]": f"{row['seconds']:.3f}",
                "Efficiency": f"{ideal / row['seconds']:.0%}",
            }
            | {name: f"{seconds:.3f}" for name, seconds in row["phases"].items()}
            for row, ideal in zip(rows, _ideal_seconds(rows), strict=True)
        ]
    )


def counts_table(rows: list[Row]) -> str:
    """Memory, messages and bytes are the largest of any rank."""
    return markdown(
        [
            {
                "Ranks": str(row["ranks"]),
                "Busiest / mean work": f"{row['imbalance']:.2f}",
                "Level by level": f"{row['imbalance_by_level']:.2f}",
                "Peak memory [MB]": f"{max(row['peak_bytes']) / 1e6:.0f}",
                "Most / mean particles": f"{max(row['particles']) / np.mean(row['particles']):.2f}",
                "Neighbours": f"{max(row['neighbours']):.0f}",
                "Messages": f"{max(row['messages']):,.0f}",
                "Sent [MB]": f"{max(row['bytes']) / 1e6:.1f}",
                "Collectives": f"{max(row['collectives']):,.0f}",
            }
            for row in rows
        ]
    )


def plot_times(rows: list[Row], path: Path) -> None:
    figure = Figure((7.5, 4.5), layout="constrained")
    axes, ranks = figure.subplots(), [row["ranks"] for row in rows]
    axes.plot(ranks, [row["seconds"] for row in rows], "ko-", label="whole step")
    axes.plot(ranks, _ideal_seconds(rows), "k:", label="ideal")
    for name in rows[0]["phases"]:
        axes.plot(ranks, [row["phases"][name] or np.nan for row in rows], ".-", label=name)
    _label(axes, ranks, "seconds for a base step")
    axes.set_yscale("log")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=120)


def plot_counts(rows: list[Row], path: Path) -> None:
    panels: dict[str, Callable[[Row], np.ndarray]] = {
        "work [10⁶ particle steps]": lambda row: np.array(row["work"]) / 1e6,
        "peak memory [MB]": lambda row: np.array(row["peak_bytes"]) / 1e6,
        "messages sent": lambda row: np.array(row["messages"]),
        "MB sent": lambda row: np.array(row["bytes"]) / 1e6,
    }
    figure = Figure((12, 3.2), layout="constrained")
    figure.suptitle(
        f"A base step of {rows[0]['particle_count']:,} particles: each rank, and the mean"
    )
    ranks = [row["ranks"] for row in rows]
    for axes, (name, values) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        for row in rows:
            axes.plot([row["ranks"]] * row["ranks"], values(row), "C0_", alpha=0.6)
        axes.plot(ranks, [values(row).mean() for row in rows], "k-")
        _label(axes, ranks, name)
        axes.set_ylim(bottom=0)
    figure.savefig(path, dpi=100)


def _label(axes: Axes, ranks: list[int], quantity: str) -> None:
    axes.set(xscale="log", xlabel="ranks", ylabel=quantity)
    axes.set_xticks(ranks, map(str, ranks))
    axes.set_xticks([], minor=True)
