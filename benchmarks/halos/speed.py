"""Times `nova-mpi halos` and the summary picture beside the run that they analyse.

python -m benchmarks.halos.speed wdm128 --ranks 1 2
"""

import argparse
import json
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.cases import add_case_arguments, parameter_file, warm_up_file
from benchmarks.probe import call, own_mpirun

# Runs in a process that has loaded what a run has.
_SUMMARY = """
import sys, time, tracemalloc
from pathlib import Path
import nova_mpi.running.simulation
from nova_mpi.statistics.runs import Run
run = Run(sys.argv[1])
particles, box = run.contents
def draw():
    from nova_mpi.plots.summary import save_summary
    save_summary(run.comm, run.directory / "summary.png", particles, box, None, run.directory)
start = time.process_time()
draw()
seconds = time.process_time() - start
tracemalloc.start()
draw()
print(f"summary.png: {seconds:.2f} CPU s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
"""


def timed(launch: list[str], *arguments: object) -> tuple[float, float]:
    """The wall time of a whole command, and the CPU time of its ranks on this node."""
    before, start = os.times(), time.perf_counter()
    call([*launch, sys.executable, "-m", "nova_mpi", *arguments])
    after = os.times()
    return time.perf_counter() - start, sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_case_arguments(parser)
    add = parser.add_argument
    add("--ranks", type=int, nargs="+", default=[1])
    add("--launcher", default=own_mpirun())
    add("--keep", type=Path, metavar="DIRECTORY", help="work here, and keep the run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (options.keep or Path(temporary)).resolve()
        scratch.mkdir(parents=True, exist_ok=True)
        file, output = parameter_file(options.case, scratch, options.start), scratch / "output"
        settings = [f"output.directory={json.dumps(str(output))}", "output.overwrite=true"]
        for ranks in options.ranks:
            launch = [*shlex.split(options.launcher), "-n", str(ranks)]
            timed(launch, "run", warm_up_file("standard", scratch))
            run = timed(launch, "run", file, *(f"--set={setting}" for setting in settings))
            # The first time may compile.
            finder = min(timed(launch, "halos", output) for _ in range(2))
            for clock, ours, whole in zip(("wall", "CPU"), finder, run, strict=True):
                print(
                    f"ranks {ranks}, {clock} time: run {whole:.1f} s, "
                    f"finder {ours:.2f} s, {ours / whole:.1%}"
                )
        print(call([sys.executable, "-c", _SUMMARY, output]), end="")


if __name__ == "__main__":
    main()
