"""Counts of halos by mass, beside theory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from nova_mpi.initial_conditions.warm import warm_scales
from nova_mpi.plots.canvas import MASS_UNIT, legend, note, panels
from nova_mpi.plots.text import label_of
from nova_mpi.plots.theories import theory_curves
from nova_mpi.statistics.mass_function import cumulative, differential, halo_masses
from nova_mpi.statistics.region import sample_of
from nova_mpi.statistics.runs import Run

BINS_PER_DECADE = 4


def mass_function_figure(runs: Sequence[Run], definition: str = "200m") -> Figure:
    """Cumulative and differential."""
    figure, ((left, right),) = panels(1, 2, sharex=True)
    draw_mass_function(left, runs, definition, is_cumulative=True)
    draw_mass_function(right, runs, definition, is_cumulative=False)
    return figure


def draw_mass_function(
    axes: Axes, runs: Sequence[Run], definition: str, is_cumulative: bool
) -> None:
    """`definition` is as for `halo_masses`. A zoom counts its fine region alone."""
    samples = [sample_of(run) for run in runs]
    catalogues = [
        replace(whole, groups=whole.groups[sample.groups], halos=whole.halos[sample.halos])
        for whole, sample in zip((run.catalogue for run in runs), samples, strict=True)
    ]
    masses = [halo_masses(catalogue, definition) for catalogue in catalogues]
    lightest = 10 * runs[0].box.cosmology.mean_density * min(s.spacing for s in samples) ** 3
    heaviest = max(100 * lightest, *(m.max(initial=0) for m in masses))
    first, last = np.log10([lightest, heaviest]) * BINS_PER_DECADE
    edges = 10 ** (np.arange(np.floor(first), last + 1.5) / BINS_PER_DECADE)
    colours = []
    for i, (run, mass) in enumerate(zip(runs, masses, strict=True)):
        side, label = samples[i].volume ** (1 / 3), f"{label_of(run)} ({len(mass)})"
        if is_cumulative:
            unflagged = halo_masses(catalogues[i], definition, flagged=False)
            colours.append(draw_steps(axes, mass, unflagged, side, label))
        else:
            n = differential(mass, side, edges)
            m, _, value, low, high = (column[n.halos > 0] for column in n)
            errors = (value - low, high - value)
            bars = axes.errorbar(m * 1.03**i, value, errors, fmt="o", ms=4, label=label)
            colours.append(bars.lines[0].get_color())

    _draw_theory(axes, runs, edges, definition, is_cumulative)
    marked = mark_scales(axes, runs, colours)
    top = 20 * max(max(len(m), 10) / s.volume for m, s in zip(masses, samples, strict=True))
    name = "n(> M)" if is_cumulative else "dn/dlog$_{10}$M"
    axes.set_xlim(min([edges[0], *(mass / 1.5 for mass in marked)]), edges[-1])
    axes.set_ylim(0.2 / max(sample.volume for sample in samples), top)
    axes.set(xscale="log", yscale="log")
    axes.set(xlabel=f"M$_{{{definition}}}$ [{MASS_UNIT}]", ylabel=f"{name} [(h/Mpc)$^3$]")
    legend(axes, loc="upper right")
    if not any(map(len, masses)):
        note(axes, "no halos")


def draw_steps(
    axes: Axes, mass: np.ndarray, unflagged: np.ndarray, side: float, label: str
) -> ColorType:
    n = cumulative(mass, side)
    colour = axes.step(n.mass, n.value, label=label)[0].get_color()
    axes.fill_between(n.mass, n.low, n.high, step="pre", color=colour, alpha=0.15, lw=0)
    if len(unflagged) < len(mass):
        n = cumulative(unflagged, side)
        axes.step(n.mass, n.value, ":", color=colour, label=f"{label}: {len(unflagged)} unflagged")
    return colour


def _draw_theory(
    axes: Axes, runs: Sequence[Run], edges: np.ndarray, definition: str, is_cumulative: bool
) -> None:
    grid = np.geomspace(edges[0], edges[-1], 200)
    fitted = definition if definition in ("200c", "vir") else "200m"
    for curve in theory_curves(runs):
        styles = {"Schneider" if curve.warm else None: curve.style}
        if curve.warm and curve.theory.cutoff and curve.theory.cutoff.wdm_mass:
            styles["Stücker"] = "k-."
        for fit, style in styles.items():
            above, per_decade = curve.theory.mass_function(grid, curve.box, fitted, fit)
            label = f"{curve.name} ({fit or f'Tinker, {fitted}'})"
            axes.plot(grid, above if is_cumulative else per_decade, style, lw=1, label=label)


def mark_scales(axes: Axes, runs: Sequence[Run], colours: list[ColorType]) -> list[float]:
    """Draws the masses that warm matter singles out, and lists them. Shared ones are grey."""
    marks: dict[str, tuple[str, ColorType]] = {}
    for run, colour in zip(runs, colours, strict=True):
        if run.wdm_mass:
            scales = warm_scales(run.wdm_mass, run.box.cosmology)
            marks[f"{scales.free_streaming_mass:.2e}"] = ("M$_{fs}$", "0.4")
        if run.cutoff and run.cutoff.half_mode_mass:
            marks[f"{run.cutoff.half_mode_mass:.2e}"] = ("M$_{hm}$", "0.4")
        if np.isfinite(limit := run.catalogue.settings["limit_mass"]):
            marks[f"{limit:.2e}"] = ("M$_{lim}$", "0.4" if f"{limit:.2e}" in marks else colour)
    place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
    for i, mark in enumerate(sorted(marks, key=float)):
        text, colour = marks[mark]
        axes.axvline(float(mark), color=colour, ls=":", lw=1)
        axes.annotate(
            text,
            (float(mark), 0.02),
            (2, 12 * (i % 2)),
            color=colour,
            annotation_clip=True,
            **place,
        )
    return list(map(float, marks))
