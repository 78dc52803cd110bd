"""Density profiles of the same halos under each rule: near 1e12 and 1e14 Msun."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.experiment import (
    COLOURS,
    COSMOLOGY,
    PAPER_BOX,
    RULES,
    SMALL_BOX,
    Experiment,
    main,
)
from nova_mpi import NovaError
from nova_mpi.halos.matching import match_halos
from nova_mpi.plots.canvas import MASS_UNIT, panels
from nova_mpi.statistics.profiles import density_profile
from nova_mpi.statistics.runs import Run

HALOS = ((1e12, SMALL_BOX), (1e14, PAPER_BOX))  # Msun, and the box in which to look for it
RADII = (0.05, 0.1, 0.3)  # of the virial radius, for the table


def nearest_in_mass(run: Run, mass: float) -> int:
    halos = run.catalogue.halos
    (rows,) = np.nonzero((halos["host"] < 0) & (halos["mvir"] > 0))
    if not len(rows):
        raise NovaError(f"{run.path}: it has no halo; use more --particles")
    return int(rows[np.abs(np.log(halos["mvir"][rows] / mass)).argmin()])


def compare(runs: list[Run], row: int, top: Axes, bottom: Axes) -> list[tuple[str, ...]]:
    """Draws a halo of the first run and its partners. Returns their rows of the table."""
    halo = runs[0].catalogue.halos[row]
    edges, table = np.geomspace(0.01, 1.5, 21), []
    for run in runs:
        partner = match_halos(runs[0].catalogue, run.catalogue)[row]
        if partner < 0:
            table.append((f"{halo['mvir']:.1e}", run.label, "no match", *[""] * len(RADII)))
            continue
        twin = run.catalogue.halos[partner]
        profile, core = (
            density_profile(run.comm, *run.contents, twin["position"], radii * halo["rvir"])
            for radii in (edges, np.array([0, *RADII]))
        )
        if run is runs[0]:
            enclosed, in_core = (np.where(p.enclosed, p.enclosed, np.nan) for p in (profile, core))
        density = np.where(profile.particles >= 3, profile.density, np.nan)
        colour = COLOURS.get(run.label, "k")
        top.loglog(profile.radius / halo["rvir"], density, colour, label=run.label)
        top.axvline(profile.limit / halo["rvir"], color=colour, ls=":", lw=1)
        bottom.plot(edges[1:], profile.enclosed / enclosed, colour)
        ratios = (twin["mvir"] / halo["mvir"], *core.enclosed / in_core)
        table.append((f"{halo['mvir']:.1e}", run.label, *(f"{ratio:.2f}" for ratio in ratios)))
    top.set(title=f"M$_{{vir}}$ = {halo['mvir']:.1e} {MASS_UNIT}", xlim=edges[[0, -1]])
    bottom.set(xlabel="r / r$_{vir}$", ylim=(0, 2))
    return table[1:]


def draw(experiment: Experiment, given: list[Run]) -> Figure:
    figure, grid = panels(2, 2, (4.0, 2.4), sharex=True, sharey="row", height_ratios=(5, 2))
    rows = []
    for (mass, box_size), column in zip(HALOS, grid.T, strict=True):
        runs = given or [experiment.warm_run(rule, box_size=box_size) for rule in RULES]
        rows += compare(runs, nearest_in_mass(runs[0], mass * COSMOLOGY["h"]), *column)
    inside = (f"M(< {radius:g} r_vir)" for radius in RADII)
    experiment.print_table(("Halo [Msun/h]", "Rule", "M_vir", *inside), rows)
    grid[0, 0].plot([], [], "k:", lw=1, label="resolution limit")
    grid[0, 0].legend(loc="lower left")
    grid[0, 0].set_ylabel("density / mean")
    grid[1, 0].set_ylabel("M(< r) / standard")
    return figure


if __name__ == "__main__":
    main(draw, smallest=32, takes_runs=True)
