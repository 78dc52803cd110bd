"""Cumulative halo mass functions of each rule, at three resolutions of the same phases.

Runs that you name are scored too, if they share their box and phases: for spurious halos, for those
of `standard` that they lose, and by recurrence in any run of twice the resolution among them.
"""

from collections.abc import Iterator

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
    spurious_halos,
)
from benchmarks.refinement import scores
from nova_mpi.initial_conditions.warm import warm_scales
from nova_mpi.plots.canvas import MASS_UNIT, panels
from nova_mpi.statistics.runs import Run

BINS = (0, 1e10, 1e11, 1e12, np.inf)  # Msun/h
HEADER = ("Below 1e10", "1e10 to 1e11", "1e11 to 1e12", "Above 1e12")
MASSES = np.geomspace(3e8, 3e14, 400)
FITS = ((None, "k-", "cold (Tinker)"), ("Stücker", "k-.", "warm (Stücker)"))


def same_universe(runs: list[Run]) -> bool:
    """Whether they were generated with the same box and phases, and are seen at the same time."""
    starts = [run.parameters.initial_conditions for run in runs if run.parameters]
    fields = {(s.kind, s.box_size, s.seed, s.fixed_amplitudes, s.paired_phases) for s in starts}
    times = {round(run.box.a, 6) for run in runs}
    return len(starts) == len(runs) and len(fields) == len(times) == 1 and starts[0].path is None


def score(runs: list[Run], finer: list[Run]) -> Iterator[list[scores.Row]]:
    """Tables for `runs` of one size. With no `finer` run, a real halo is one with no flag."""
    partner = min(finer, key=lambda run: run.label != "standard", default=None)
    boxes = [
        scores.by_recurrence(c, partner.catalogue)
        if partner
        else scores.Judged(c, ~c.halos["spurious"] & ~c.halos["caustic"])
        for c in (run.catalogue for run in runs)
    ]
    standard = [box for run, box in zip(runs, boxes, strict=True) if run.label == "standard"][:1]
    rows = []
    for run, box in zip(runs, boxes, strict=True):
        row: scores.Row = {
            "Particles": side_of(run),
            "Rule": run.label,
            "Relaxed": scores.relaxed(box.catalogue).sum(),
            "Flat or light": scores.flat_or_light(box.catalogue).sum(),
            "`spurious`": len(spurious_halos(run)),
        }
        row |= {"Not recurring": scores.not_real([box])} if partner else {}
        rows.append(row | (scores.lost(standard, [box.catalogue]) if standard else {}))
    yield rows
    if partner:
        yield list(scores.flag_errors(boxes))


def print_scores(experiment: Experiment, runs: list[Run]) -> None:
    for count in sorted({run.box.particle_count for run in runs}):
        sized = ([run for run in runs if run.box.particle_count == n] for n in (count, 8 * count))
        for rows in score(*sized):
            experiment.print_rows(rows)


def side_of(run: Run) -> str:
    return f"{run.box.particle_count ** (1 / 3):.0f}³"


def draw(experiment: Experiment, given: list[Run]) -> Figure:
    figure, (grid,) = panels(1, 2, (4.8, 4.2), sharex=True, sharey=True)
    sizes = [experiment.particles // factor for factor in (4, 2, 1)]
    runs = given or [experiment.warm_run(rule, n) for n in sizes for rule in RULES]
    counts, rows = sorted({run.box.particle_count for run in runs}, reverse=True), []
    for run in runs:
        side, halos = side_of(run), dense_halos(run)
        line = ("-", "--", ":")[counts.index(run.box.particle_count) % 3]
        every, unflagged = halos["mvir"], halos["mvir"][~halos["spurious"] & ~halos["caustic"]]
        for axes, mass in zip(grid, (every, unflagged), strict=True):
            above = (mass[:, None] >= MASSES).sum(axis=0) / run.box.size**3
            style = COLOURS.get(run.label, "k") + line
            axes.loglog(MASSES, above.clip(1e-9), style, label=f"{run.label}, {side}")
        binned = (np.histogram(mass, BINS)[0] for mass in (every, unflagged))
        rows.append((side, run.label, *map("{} ({})".format, *binned), deepest_level(run)))

    fit = run.theory.mass_function(np.array(BINS[1:-1]), run.box, "vir", "Stücker")[0]
    rows.append(("", "Stücker et al.", "", *np.diff(-fit * run.box.size**3, append=0).round(), ""))
    experiment.print_table(("Particles", "Rule", *HEADER, "Deepest level"), rows)
    if same_universe(given):
        print_scores(experiment, given)
    free_streaming = warm_scales(COSMOLOGY["wdm_mass"], run.box.cosmology).free_streaming_mass
    for axes, title in zip(grid, ("all halos", "unflagged halos"), strict=True):
        for name, style, label in FITS:
            theory, _ = run.theory.mass_function(MASSES, run.box, "vir", name)
            axes.plot(MASSES, theory, style, lw=0.8, label=label)
        axes.axvline(free_streaming, color="0.5", ls=":", label="M$_{fs}$")
        axes.set(title=title, xlabel=f"M$_{{vir}}$ [{MASS_UNIT}]", xlim=MASSES[[0, -1]])
    grid[0].set(ylabel="n(> M) [(h/Mpc)$^3$]", ylim=(0.5 / run.box.size**3, 0.3))
    grid[1].legend(loc="lower left", fontsize="small")
    return figure


if __name__ == "__main__":
    main(draw, smallest=64, takes_runs=True)
