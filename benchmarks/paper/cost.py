"""The CPU time of `nova` against `standard` at N_c = 8 and 32, with half of --particles a side."""

import time

import numpy as np
from matplotlib.figure import Figure

import nova_mpi
from benchmarks.paper.experiment import SMALL_BOX, Experiment, deepest_level, main, warm_parameters
from nova_mpi.plots.canvas import panels
from nova_mpi.statistics.runs import Run


def standard_with_shape_test(cells: nova_mpi.Cells) -> np.ndarray:
    """Pays for the test and ignores it, so that the mesh is that of `standard`."""
    return np.ones(len(cells.inertia_ratio(~cells.pinned)), bool)


CASES = (
    ("standard", 8, None),
    ("standard", 32, None),
    ("standard", 32, standard_with_shape_test),
    ("nova", 8, None),
    ("nova", 32, None),
    ("collapse", 32, None),
)


def draw(experiment: Experiment) -> Figure:
    n = experiment.particles // 2
    # These runs leave the spectrum in a file, which keeps CAMB out of the timings.
    spectrum = experiment.warm_run("standard", n).directory.resolve() / "linear_power_z0.txt"

    def timed(rule: str, count: int, own_rule: nova_mpi.RefinementRule | None, n: int) -> tuple:
        name = f"cost_n{n}_seed{experiment.seed}_{rule}_Nc{count}" + "_tested" * bool(own_rule)
        table = warm_parameters(rule, n, SMALL_BOX, count, experiment.seed)
        table["initial_conditions"]["power_spectrum"] = str(spectrum)
        path = experiment.parameter_file(name, table | {"output": {"overwrite": True}})
        before = time.process_time()
        result = nova_mpi.run(path, rule=own_rule)
        return experiment.comm.sum(time.process_time() - before), Run(result.directory)

    for case in CASES:  # loads or compiles the kernels
        timed(*case, 16)
    seconds, runs = zip(*(timed(*case, n) for case in CASES), strict=True)
    names = [rule + " + shape test" * bool(own_rule) for rule, _, own_rule in CASES]
    rows = [
        (name, case[1], f"{cpu:.1f}", f"{cpu / seconds[1]:.2f}", deepest_level(run))
        for name, case, cpu, run in zip(names, CASES, seconds, runs, strict=True)
    ]
    experiment.print_table(("Rule", "N_c", "CPU seconds", "Ratio", "Deepest level"), rows)
    figure, ((axes,),) = panels(1, 1, (5.6, 2.8))
    bars = axes.barh([f"{name}, N$_c$ = {count}" for name, count, *_ in rows], seconds)
    axes.bar_label(bars, fmt="%.1f", padding=2)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set_xlabel(f"CPU seconds for {n}³ particles")
    return figure


if __name__ == "__main__":
    main(draw, smallest=64)
