"""The time and peak memory of `nova-mpi ics`, with CAMB and 2LPT, against the particle count.

python -m benchmarks.initial_conditions.speed --sides 64 128 256 --ranks 2
"""

import argparse
import json
import shlex
import sys
import tempfile
import time
from math import log2
from pathlib import Path

from benchmarks.probe import _peak_bytes, call, nova, own_mpirun


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--launcher", default=own_mpirun())
    options = parser.parse_args()
    launch = [
        *shlex.split(options.launcher),
        "-n",
        options.ranks,
        sys.executable,
        "-m",
        __spec__.name,
    ]
    print("Generation is the field and its 2LPT, in CPU seconds summed over the ranks.")
    print("Memory is the sum of the ranks' peaks, Python and libraries included.\n")
    print("| Particles | Whole command [s] | Generation [s] | over N log₂N [ns] | Bytes each |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=".") as directory:
        file, record = Path(directory, "ics.toml"), Path(directory, "record.json")
        file.write_text(nova("init", "wdm"))
        for side in options.sides:
            keys = (f"particles_per_side={side}", "lpt_order=2", "box_size=50")
            settings = [f"--set=initial_conditions.{key}" for key in keys]
            start = time.perf_counter()
            call(
                [*launch, "--record", record, "ics", file, *settings, "--set=output.overwrite=true"]
            )
            whole, count = time.perf_counter() - start, side**3
            seconds, peak = map(sum, zip(*json.loads(record.read_text()), strict=True))
            scaled = 1e9 * seconds / (count * log2(count))
            print(f"| {side}³ | {whole:.1f} | {seconds:.2f} | {scaled:.1f} | {peak / count:.0f} |")


def record_rank(path: Path) -> None:
    """Runs the command in this process, which the launcher started."""
    from nova_mpi.parallel.launch import join_job

    comm = join_job()

    from nova_mpi.cli import app as cli
    from nova_mpi.initial_conditions.generated import GaussianStart

    make_particles, seconds = GaussianStart.particles, []

    def timed(*arguments):
        before = time.process_time()
        particles = make_particles(*arguments)
        seconds.append(time.process_time() - before)
        return particles

    GaussianStart.particles = timed
    cli.main()
    records = comm.allgather((sum(seconds), _peak_bytes()))
    if comm.is_root:
        path.write_text(json.dumps(records))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--record"]:
        del sys.argv[1]
        record_rank(Path(sys.argv.pop(1)))
    else:
        main()
