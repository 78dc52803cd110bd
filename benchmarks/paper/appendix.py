"""The appendix: cumulative mass functions under each softening of the tree, and each mesh rule.

Other sizes keep the resolution of 128³ particles in 50 Mpc/h, and change the box.
"""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.experiment import (
    COLOURS,
    PAPER_BOX,
    RULES,
    Experiment,
    dense_halos,
    main,
    spurious_halos,
    warm_parameters,
)
from nova_mpi.plots.canvas import MASS_UNIT, panels
from nova_mpi.statistics.runs import Run

SOFTENINGS = {"fixed": "k", "adaptive": "C5", "conservative": "m", "nova": "C3"}
EDGES = (0, 100, 1000, np.inf)  # particles
MASSES = np.geomspace(5e10, 5e14, 400)


def tree_run(experiment: Experiment, softening: str, box_size: float) -> Run:
    n, seed = experiment.particles, experiment.seed
    table = warm_parameters("none", n, box_size, seed=seed)
    del table["mesh"], table["refinement"]
    table["gravity"] = {"solver": "tree", "softening": softening}
    return experiment.run(f"wdm_L{box_size:g}_n{n}_seed{seed}_tree_{softening}", table, softening)


def draw(experiment: Experiment) -> Figure:
    box_size, rows = PAPER_BOX * experiment.particles / 128, []
    figure, (sides,) = panels(1, 2, (4.6, 4.0))
    tree = {kind: tree_run(experiment, kind, box_size) for kind in SOFTENINGS}
    mesh = {rule: experiment.warm_run(rule, box_size=box_size) for rule in RULES}
    solvers = ("tree", tree, SOFTENINGS), ("mesh", mesh, COLOURS)
    for axes, (solver, runs, colours) in zip(sides, solvers, strict=True):
        for name, run in runs.items():
            mass = dense_halos(run)["mvir"]
            above = (mass[:, None] >= MASSES).sum(axis=0) / box_size**3
            axes.loglog(MASSES, above.clip(1e-9), colours[name], label=name)
            counts = np.histogram(mass / run.box.particle_mass, EDGES)[0]
            rows.append((solver, name, *counts, len(spurious_halos(run))))
        theory, _ = run.theory.mass_function(MASSES, run.box, "vir", "Stücker")
        axes.plot(MASSES, theory, "k-.", lw=0.8, label="Stücker et al.")
        axes.set(xlim=MASSES[[0, -1]], ylim=(0.5 / box_size**3, 0.03))
        axes.set(xlabel=f"M$_{{vir}}$ [{MASS_UNIT}]", ylabel="n(> M) [(h/Mpc)$^3$]")
        axes.set_title(f"{solver}, {experiment.particles}³ in {box_size:g} Mpc/h")
        axes.legend(fontsize="small")
    header = ("Solver", "Kind", "Below 100", "100 to 1000", "Above 1000", "Flagged spurious")
    experiment.print_table(header, rows)
    return figure


if __name__ == "__main__":
    main(draw, smallest=32)
