"""How many subhalos a host has above each mass."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from nova_mpi.plots.canvas import MASS_UNIT, legend, note, panels
from nova_mpi.plots.mass_function import draw_steps, mark_scales
from nova_mpi.plots.profiles import partners
from nova_mpi.plots.text import label_of
from nova_mpi.statistics.choosing import chosen_halo
from nova_mpi.statistics.region import sample_of
from nova_mpi.statistics.runs import Run


def subhalos_figure(runs: Sequence[Run], halos: Sequence[int | None]) -> Figure:
    """A panel for each of these halos of the first run."""
    figure, (row,) = panels(1, len(halos))
    hosts = partners(runs, [chosen_halo(runs[0], halo) for halo in halos])
    for axes, rows in zip(row, hosts, strict=True):
        draw_subhalos(axes, runs, rows)
    return figure


def draw_subhalos(axes: Axes, runs: Sequence[Run], rows: list[int]) -> None:
    """By bound mass. `rows` has the host's row in each run, or −1."""
    host, density = runs[0].catalogue.halos[rows[0]], runs[0].box.cosmology.mean_density
    lightest = 10 * density * min(sample_of(run).spacing for run in runs) ** 3
    colours, counts = [], []
    for run, row in zip(runs, rows, strict=True):
        guests = run.catalogue.halos[_inside(run.catalogue.halos["host"], row)]
        unflagged = guests[~guests["spurious"] & ~guests["caustic"]]
        label = f"{label_of(run)} ({len(guests) if row >= 0 else 'no match'})"
        colours.append(draw_steps(axes, guests["mass"], unflagged["mass"], 1.0, label))
        counts.append(len(guests))
        if len(guests):
            axes.hlines(len(guests), lightest, guests["mass"].min(), colours[-1])
    mark_scales(axes, runs, colours)
    axes.set_xlim(lightest, host["mass"])
    axes.set_ylim(0.5, 3 * max(3, *counts))
    axes.set(xscale="log", yscale="log", xlabel=f"bound mass m [{MASS_UNIT}]", ylabel="N(≥ m)")
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_title(f"subhalos of halo {rows[0]}: M$_{{vir}}$ = {host['mvir']:.2e} {MASS_UNIT}")
    legend(axes, loc="upper right")
    if not any(counts):
        note(axes, "no subhalos")


def _inside(host: np.ndarray, row: int) -> np.ndarray:
    """Whether each halo is a subhalo of that one, or of one of its subhalos."""
    inside, above = np.zeros(len(host), bool), host
    while (has_host := above >= 0).any():
        inside |= has_host & (above == row)
        above = np.where(has_host, host[above], -1)
    return inside
