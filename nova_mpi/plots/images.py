"""Maps of runs side by side, on the same scales."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box
from nova_mpi.plots.canvas import legend, note, panels
from nova_mpi.plots.text import label_of
from nova_mpi.statistics.maps import View, density_map, density_range, particle_map, refinement_map
from nova_mpi.statistics.region import fine_region, sample_of

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

MAPS = {"density": density_map, "particles": particle_map, "refinement": refinement_map}
DENSITY_COLOURS = "magma"

Limits = tuple[float, float]


def check_limits(limits: Limits | None, name: str) -> None:
    if limits is not None and not (len(limits) == 2 and 0 < limits[0] < limits[1] < np.inf):
        raise InputError(f"{name}: must be two positive numbers, the lesser first")


def view_of(runs: Sequence["Run"], view: View, halo: int | None = None) -> View:
    """What `view` leaves open is fitted to that halo of the first run, or else to a zoom."""
    if halo is not None:
        row = runs[0].catalogue.halos[halo]
        return view.around(row["position"], 6 * max(row["rvir"], sample_of(runs[0]).spacing))
    regions = (fine_region(run.comm, *run.contents) for run in runs)
    return view.on(next(filter(None, regions), None))


def plot_maps(
    runs: Sequence["Run"],
    kinds: Sequence[str] = ("density",),
    view: View | None = None,
    circles: bool = True,
    limits: Limits | None = None,
) -> Figure:
    """A column for each run and a row for each of `kinds`."""
    view = view or view_of(runs, View())
    shape = (1, len(kinds)) if len(runs) == 1 else (len(kinds), len(runs))
    figure, grid = panels(*shape, size=(5.8, 5.7) if len(runs) == 1 else (5.2, 5.6))
    for kind, row in zip(kinds, grid.reshape(len(kinds), len(runs)), strict=True):
        draw_maps(list(row), runs, kind, view, circles, limits)
    return figure


def draw_maps(
    row: list[Axes],
    runs: Sequence["Run"],
    kind: str,
    view: View,
    circles: bool,
    limits: Limits | None,
) -> None:
    """A run on each of the axes. `circles` marks the halos on densities."""
    images = [MAPS[kind](run.comm, *run.contents, view) for run in runs]
    draw_images(row, kind, images, [run.box for run in runs], view, limits)
    for axes, run in zip(row, runs, strict=True):
        axes.set_title(f"{label_of(run)}, a = {run.box.a:.3g}")
        if circles and kind == "density":
            _circle_halos(axes, run, view)


def draw_images(
    row: list[Axes],
    kind: str,
    images: list[np.ndarray],
    boxes: list[Box],
    view: View,
    limits: Limits | None = None,
    bar_axes: Axes | None = None,
) -> None:
    """One image on each of the axes, with one colour bar for all. `limits` are for densities."""
    low, high = min(image.min() for image in images), max(image.max() for image in images)
    bar: dict[str, Any]
    style: dict[str, Any]
    if kind == "refinement":
        levels = np.arange(low, max(high, low + 1) + 1)
        colours = colormaps["viridis"].resampled(len(levels))
        norm = BoundaryNorm(np.arange(low, low + colours.N + 1) - 0.5, colours.N)
        style = {"cmap": colours, "norm": norm, "interpolation": "nearest"}
        bar = {"label": "deepest level", "ticks": levels}
    elif kind == "particles":
        # From below 1, so that a lone particle is grey and not white.
        style = {"cmap": "Greys", "norm": LogNorm(0.1, max(high, 2)), "interpolation_stage": "rgba"}
        bar = {"label": "particles in a pixel"}
    else:
        floor, top = limits or density_range(images)
        images = [np.maximum(image, floor) for image in images]
        style = {"cmap": DENSITY_COLOURS, "norm": LogNorm(floor, top)}
        ticks = LogLocator(subs=(1, 2, 5) if top < 10 else (1,))
        bar = {"label": "projected density / mean", "ticks": ticks}
    if bar_axes:  # a fixed layout, which gives each of the image's pixels one of its own
        style |= {"interpolation": "nearest", "interpolation_stage": "data"}
    right, up, _ = ("xyz"[axis] for axis in view.axes)
    for axes, image, box in zip(row, images, boxes, strict=True):
        shown = axes.imshow(image, origin="lower", extent=view.extent(box), **style)
        axes.set(xlabel=f"{right} [comoving Mpc/h]", ylabel=f"{up} [comoving Mpc/h]")
        if kind == "refinement" and not image.any():
            note(axes, "this file holds no refinement levels")
    bar |= {"cax": bar_axes} if bar_axes else {"ax": row, "shrink": 0.8, "pad": 0.02}
    row[0].figure.colorbar(shown, format="%g", **bar).minorticks_off()


def _circle_halos(axes: Axes, run: "Run", view: View) -> None:
    """At the virial radius, or just large enough to see. Not subhalos, nor contaminated halos."""
    middle, sides = view.bounds(run.box)
    halos = run.catalogue.halos
    halos = halos[(halos["host"] < 0) & sample_of(run).halos]
    x, seen = view.project(halos["position"], run.box)
    halos, x = halos[seen], x[seen, :2] + middle[:2]
    diameter = np.maximum(2 * halos["rvir"], sides[0] / 100)
    for name, colour, chosen in (
        ("unflagged", "white", ~halos["spurious"] & ~halos["caustic"]),
        ("spurious", "cyan", halos["spurious"] & ~halos["caustic"]),
        ("caustic", "lime", halos["caustic"]),
    ):
        d, style = diameter[chosen], {"facecolors": "none", "edgecolors": colour, "linewidths": 0.7}
        place = {"offsets": x[chosen], "offset_transform": axes.transData}
        circles = EllipseCollection(d, d, 0 * d, units="xy", **place, **style)
        axes.add_collection(circles, autolim=False)
        axes.plot([], [], "o", mfc="none", color=colour, label=f"{chosen.sum()} {name}")
    legend(axes, loc="upper right", facecolor="black", labelcolor="white", framealpha=0.6)
