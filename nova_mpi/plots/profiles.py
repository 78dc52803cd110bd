"""Density profiles of a halo and of its partners in other runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.halos.matching import match_by_position, match_halos
from nova_mpi.plots.canvas import MASS_UNIT, legend, note, panels
from nova_mpi.plots.text import label_of
from nova_mpi.statistics.choosing import largest_halos
from nova_mpi.statistics.profiles import density_profile, shell_edges
from nova_mpi.statistics.region import sample_of
from nova_mpi.statistics.runs import Run


def profiles_figure(runs: Sequence[Run], halos: Sequence[int] = ()) -> Figure:
    """A column for each of these halos of the first run; by default for its three largest."""
    halos = halos or largest_halos(runs[0], 3)
    heights = [3, 1] if len(runs) > 1 else [1]
    shape, size = (len(heights), max(1, len(halos))), (4.4, 5 / len(heights))
    figure, grid = panels(*shape, size, sharex="col", sharey="row", height_ratios=heights)
    if not halos:
        note(grid[0, 0], "no halos")
    for column, rows in zip(grid.T, partners(runs, halos), strict=False):
        draw_profiles(list(column), runs, rows)
    for axes in grid.flat:
        axes.label_outer()
    return figure


def partners(runs: Sequence[Run], halos: Sequence[int]) -> list[list[int]]:
    """For each of these halos of the first run, its row in every run, or −1.

    Partners share particles or, between resolutions, position.
    """
    first, rows = runs[0].catalogue, [np.array(halos, int)]
    for run in runs[1:]:
        same_ids = run.box.particle_count == first.box.particle_count
        rows.append((match_halos if same_ids else match_by_position)(first, run.catalogue)[rows[0]])
    return np.transpose(rows).tolist()


def draw_profiles(column: list[Axes], runs: Sequence[Run], rows: list[int]) -> None:
    """Densities on the first axes, and ratios of mass on any second. Faint where unresolved."""
    top, halo = column[0], runs[0].catalogue.halos[rows[0]]
    edges = shell_edges(halo["rvir"], min(sample_of(run).spacing for run in runs), runs[0].box)
    top.set(xscale="log", yscale="log", ylabel="density / mean")
    top.set_title(f"halo {rows[0]}: M$_{{vir}}$ = {halo['mvir']:.2e} {MASS_UNIT}")
    column[-1].set_xlabel("r [comoving kpc/h]")
    for axes in column[1:]:
        axes.set(ylabel="M(< r) / first", ylim=(0, 2))
    for i, (run, row) in enumerate(zip(runs, rows, strict=True)):
        # An empty line takes the axes' next colour, and stands for the run in the legend.
        colour = top.plot([], [], label=label_of(run) + ": no match" * (row < 0))[0].get_color()
        if row < 0:
            continue
        centre = run.catalogue.halos["position"][row]
        profile = density_profile(run.comm, *run.contents, centre, edges)
        if i == 0:
            reference = np.where(profile.enclosed > 0, profile.enclosed, np.nan)
        density = np.where(profile.particles >= 3, profile.density, np.nan)
        curves = ((profile.radius, density), (edges[1:], profile.enclosed / reference))
        for axes, (r, y) in zip(column, curves, strict=False):
            axes.plot(1e3 * r, y, color=colour, alpha=0.35)
            resolved = r >= profile.limit
            axes.plot(1e3 * r[resolved], y[resolved], color=colour)
            axes.axvline(1e3 * max(profile.limit, edges[0]), color=colour, ls=":", lw=1)
    top.plot([], [], "k:", lw=1, label="resolution limit")
    if halo["rvir"]:
        top.axvline(1e3 * halo["rvir"], color="0.5", ls="--", lw=1, label="virial radius")
    legend(top, loc="lower left")
