"""The appendix: cumulative mass functions under each softening of the tree, and each mesh rule.

Other sizes keep the resolution of 128³ particles in 50 Mpc/h, and change the box.
`--boxes N` pools the halos of N boxes, with consecutive seeds, and gives the ratios' errors.
"""

import argparse
import copy
import sys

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


def describe_ratio(counts: np.ndarray, reference: np.ndarray) -> str:
    """Of the sums over boxes. The error is a jackknife's, so what a box's runs share cancels."""
    if not reference.sum():
        return ""
    ratio, others = f"{counts.sum() / reference.sum():.2f}", reference.sum() - reference
    if not others.all():
        return ratio
    return f"{ratio} ± {np.sqrt((len(counts) - 1) * np.var((counts.sum() - counts) / others)):.2f}"


def counts_by_box(runs: list[Run]) -> np.ndarray:
    """The halos between each pair of `EDGES`, and then those flagged as spurious."""
    sizes = [dense_halos(run)["mvir"] / run.box.particle_mass for run in runs]
    flagged = [len(spurious_halos(run)) for run in runs]
    return np.c_[[np.histogram(size, EDGES)[0] for size in sizes], flagged]


def draw(experiment: Experiment, boxes: int) -> Figure:
    box_size = PAPER_BOX * experiment.particles / 128
    tree: dict[str, list[Run]] = {kind: [] for kind in SOFTENINGS}
    mesh: dict[str, list[Run]] = {rule: [] for rule in RULES}
    for number in range(boxes):
        box = copy.copy(experiment)
        box.seed += number
        for kind, runs in tree.items():
            runs.append(tree_run(box, kind, box_size))
        for rule, runs in mesh.items():
            runs.append(box.warm_run(rule, box_size=box_size))

    first, volume, rows = tree["fixed"][0], boxes * box_size**3, []
    theory, _ = first.theory.mass_function(MASSES, first.box, "vir", "Stücker")
    small_when_fixed = counts_by_box(tree["fixed"])[:, 0]
    figure, (sides,) = panels(1, 2, (4.6, 4.0))
    solvers = ("tree", tree, SOFTENINGS), ("mesh", mesh, COLOURS)
    for axes, (solver, kinds, colours) in zip(sides, solvers, strict=True):
        for name, runs in kinds.items():
            mass = np.concatenate([dense_halos(run)["mvir"] for run in runs])
            above = (mass[:, None] >= MASSES).sum(axis=0) / volume
            axes.loglog(MASSES, above.clip(1e-9), colours[name], label=name)
            counts = counts_by_box(runs)
            ratio = describe_ratio(counts[:, 0], small_when_fixed)
            rows.append((solver, name, *counts.sum(axis=0), ratio))
        axes.plot(MASSES, theory, "k-.", lw=0.8, label="Stücker et al.")
        axes.set(xlim=MASSES[[0, -1]], ylim=(0.5 / volume, 0.03))
        axes.set(xlabel=f"M$_{{vir}}$ [{MASS_UNIT}]", ylabel="n(> M) [(h/Mpc)$^3$]")
        several = f"{boxes} × " if boxes > 1 else ""
        axes.set_title(f"{solver}, {several}{experiment.particles}³ in {box_size:g} Mpc/h")
        axes.legend(fontsize="small")
    sizes = ("Below 100", "100 to 1000", "Above 1000")
    header = ("Solver", "Kind", *sizes, "Flagged spurious", "Below 100, over fixed's")
    experiment.print_table(header, rows)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--boxes", type=int, default=1)
    own, sys.argv[1:] = parser.parse_known_args()
    if own.boxes < 1:
        parser.error("--boxes: must be at least 1")
    main(lambda experiment: draw(experiment, own.boxes), smallest=32)
