"""The warm box under each rule, with its halos circled."""

from matplotlib.figure import Figure

from benchmarks.paper.experiment import CENSUS, Experiment, census, main
from nova_mpi.plots.images import plot_maps
from nova_mpi.statistics.maps import View
from nova_mpi.statistics.runs import Run


def draw(experiment: Experiment, given: list[Run]) -> Figure:
    runs = given or experiment.warm_runs()
    experiment.print_table(("Rule", *CENSUS), [(run.label, *census(run)) for run in runs])
    return plot_maps(runs, view=View(pixels=420))


if __name__ == "__main__":
    main(draw, takes_runs=True)
