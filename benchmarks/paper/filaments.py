"""Each rule's filaments, in the part of the box where the first run has most spurious halos."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.paper.experiment import Experiment, main, spurious_halos
from nova_mpi.plots.canvas import panels
from nova_mpi.statistics.maps import View, density_map
from nova_mpi.statistics.runs import Run

DENSITY_RANGE = (0.7, 700)  # projected, over the mean


def spurious_in_view(run: Run, view: View) -> np.ndarray:
    """The spurious halos' places, from the middle of the view."""
    x, seen = view.project(spurious_halos(run)["position"], run.box)
    return x[seen]


def most_fragmented(run: Run) -> View:
    """The cube of about 50 spacings that holds the most spurious halos, centred on them."""
    width = min(0.4 * run.box.size, 51.2 * run.box.mean_spacing)
    centres = (np.indices((16, 16, 16)).reshape(3, -1).T + 0.5) * run.box.size / 16
    views = [View(centre=tuple(c), width=width, pixels=420) for c in centres.tolist()]
    view = max(views, key=lambda view: len(spurious_in_view(run, view)))
    if not len(x := spurious_in_view(run, view)):
        return view
    return replace(view, centre=tuple(view.centre + (x.min(axis=0) + x.max(axis=0)) / 2))


def side_by_side(runs: list[list[Run]], view: View) -> Figure:
    """A panel for each run, with its spurious halos circled."""
    figure, grid = panels(len(runs), len(runs[0]), (3.8, 4.5))
    figure.set_layout_engine("constrained", h_pad=0.1)
    half = view.bounds(runs[0][0].box)[1][0] / 2
    style = {"cmap": "magma", "norm": LogNorm(*DENSITY_RANGE, clip=True), "origin": "lower"}
    for axes, run in zip(grid.flat, (run for row in runs for run in row), strict=True):
        density = density_map(run.comm, *run.contents, view).clip(DENSITY_RANGE[0])
        axes.imshow(density, extent=(-half, half, -half, half), **style)
        x = spurious_in_view(run, view)
        axes.scatter(x[:, 0], x[:, 1], s=70, facecolors="none", edgecolors="cyan", lw=0.7)
        axes.set(title=f"{run.label}: {len(x)} spurious", xlim=(-half, half), ylim=(-half, half))
        axes.set_axis_off()
    left, bottom = -0.9 * half, -0.92 * half
    grid[0, 0].plot([left, left + 1], [bottom, bottom], "w")
    grid[0, 0].text(left + 0.5, bottom + 0.03 * half, "1 Mpc/h", color="w", ha="center")
    return figure


def draw(experiment: Experiment, given: list[Run]) -> Figure:
    runs = given or experiment.warm_runs()
    return side_by_side([runs], most_fragmented(runs[0]))


if __name__ == "__main__":
    main(draw, takes_runs=True)
