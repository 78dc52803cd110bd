"""The filaments of `nova` at N_c = 32 and 128, at two resolutions."""

from matplotlib.figure import Figure

from benchmarks.paper.experiment import CENSUS, Experiment, census, main
from benchmarks.paper.filaments import most_fragmented, side_by_side


def draw(experiment: Experiment) -> Figure:
    grid, rows = [], []
    for count in (32, 128):
        grid.append([])
        for n in (experiment.particles // 2, experiment.particles):
            run = experiment.warm_run("nova", n, min_particles=count)
            run.label = f"{n}³, N$_c$ = {count}"
            grid[-1].append(run)
            rows.append((f"{n}³", count, f"{run.parameters.refinement.eta:.3f}", *census(run)))
    experiment.print_table(("Particles", "N_c", "η", *CENSUS), rows)
    return side_by_side(grid, most_fragmented(experiment.warm_runs()[0]))


if __name__ == "__main__":
    main(draw, smallest=32)
