"""The memory that `nova-mpi check` forecasts, beside what the run then takes.

The peak is the sum of the ranks' largest resident sizes, with the kernels cached.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from benchmarks.cases import add_case_arguments, parameter_file
from benchmarks.probe import call, measure, own_mpirun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_arguments(parser)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".") as directory:
        scratch = Path(directory).resolve()
        keys = [*options.set, f"output.directory={scratch / 'output'}", "output.overwrite=true"]
        file = parameter_file(options.case, scratch, options.start)
        arguments = [file, *(f"--set={key}" for key in keys)]
        nodes = ["--nodes=1", f"--ranks-per-node={options.ranks}"]
        report = call([sys.executable, "-m", "nova_mpi", "check", *arguments, *nodes])
        print(re.findall(r"memory: .*\n.*", report)[0])
        job = measure(own_mpirun(), options.ranks, ["run", *arguments], scratch, cached=True)
    peak, cells = job.by_rank("peak_bytes").sum(), job.by_step("cells").max()
    print(f"measured: {peak / 1e6:.0f} MB, with up to {cells:,} cells")


if __name__ == "__main__":
    main()
