"""Cumulative halo mass functions of each rule, at three resolutions of the same phases."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.experiment import (
    COLOURS,
    COSMOLOGY,
    RULES,
    Experiment,
    deepest_level,
    dense_halos,
    main,
)
from nova_mpi.initial_conditions.warm import warm_scales
from nova_mpi.plots.canvas import MASS_UNIT, panels

BINS = (0, 1e10, 1e11, np.inf)  # Msun/h
MASSES = np.geomspace(3e8, 1e14, 400)


def draw(experiment: Experiment) -> Figure:
    figure, ((axes,),) = panels(1, 1, (6.4, 4.6))
    sizes, rows = [experiment.particles // factor for factor in (4, 2, 1)], []
    for n, line in zip(sizes, (":", "--", "-"), strict=True):
        for rule in RULES:
            run = experiment.warm_run(rule, n)
            mass = dense_halos(run)["mvir"]
            above = (mass[:, None] >= MASSES).sum(axis=0) / run.box.size**3
            axes.loglog(MASSES, above.clip(1e-9), COLOURS[rule] + line, label=f"{rule}, {n}³")
            rows.append((f"{n}³", rule, *np.histogram(mass, BINS)[0], deepest_level(run)))
    header = ("Particles", "Rule", "Below 1e10", "1e10 to 1e11", "Above 1e11", "Deepest level")
    experiment.print_table(header, rows)

    for warm, style, name in ((False, "k-", "cold"), (True, "k-.", "warm")):
        theory, _ = run.theory.mass_function(MASSES, run.box, "vir", warm)
        axes.plot(MASSES, theory, style, lw=0.8, label=f"{name} theory")
    free_streaming = warm_scales(COSMOLOGY["wdm_mass"], run.box.cosmology).free_streaming_mass
    axes.axvline(free_streaming, color="0.5", ls=":", label="M$_{fs}$")
    axes.set(xlim=MASSES[[0, -1]], ylim=(0.5 / run.box.size**3, 1))
    axes.set(xlabel=f"M$_{{vir}}$ [{MASS_UNIT}]", ylabel="n(> M) [(h/Mpc)$^3$]")
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


if __name__ == "__main__":
    main(draw, smallest=64)
