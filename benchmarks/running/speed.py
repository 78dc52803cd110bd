"""Times a whole run by phase, with its compile time, start-up time and peak memory.

python -m benchmarks.running.speed wdm64 --ranks 1 2 --cold --ramses ~/ramses/bin/ramses3d
python -m benchmarks.running.speed wdm128 --set refinement.rule=none --pysco ~/pysco/bin/python
python -m benchmarks.running.speed run.toml --ranks 64 --launcher srun --json times.json
"""

import argparse
import csv
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import add_case_arguments, parameter_file, warm_up_file
from benchmarks.probe import Job, call, measure, own_mpirun
from benchmarks.running import ramses as speed_ramses
from nova_mpi import NovaError, load_parameters
from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.core.timing import PHASES
from nova_mpi.io.reading import read_particles
from nova_mpi.parameters import Parameters


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_case_arguments(parser)
    add = parser.add_argument
    add("--ranks", type=int, nargs="+", default=[1])
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    add("--repeat", type=int, default=1, help="report the fastest of so many runs")
    add("--cold", action="store_true", help="also time compilation, into an empty cache")
    add("--launcher", default=own_mpirun())
    add("--ramses", type=Path, metavar="PATH", help="time this executable on the same run")
    add("--ramses-launcher", default=speed_ramses.site_mpirun())
    add("--pysco", type=Path, metavar="PYTHON", help="time a step of the PySCo in this Python")
    add("--keep", type=Path, metavar="DIRECTORY", help="work here, and keep the runs")
    add("--json", type=Path, metavar="FILE", help="also write the figures here")
    return parser.parse_args()


def time_run(options: argparse.Namespace, file: Path, ranks: int, scratch: Path) -> dict[str, Any]:
    def launch(*arguments: object, **environment: str) -> Job:
        job = (options.launcher, ranks, ["run", *arguments], scratch)
        return measure(*job, environment=environment, cached=not environment)

    warm_up = warm_up_file(load_parameters(file, options.set).refinement.rule, scratch)
    empty = launch(warm_up)
    figures: dict[str, Any] = {"ranks": ranks}
    if options.cold:
        with tempfile.TemporaryDirectory(dir=scratch) as cache:
            cold = launch(warm_up, NOVA_MPI_CACHE=cache, XDG_CACHE_HOME=cache)  # both are read
            figures["compile"] = cold.seconds - empty.seconds

    output = scratch / f"nova-{ranks}"
    arguments = [file, *_settings(options, output)]
    job = min((launch(*arguments) for _ in range(options.repeat)), key=lambda job: job.seconds)
    with (output / "steps.csv").open() as table:
        writing = sum(float(row["seconds_output"]) for row in csv.DictReader(table))
    particles = int(job.by_step("particles")[:, 0].sum())
    peak, idle = (int(each.by_rank("peak_bytes").sum()) for each in (job, empty))
    last = job.ranks[0]["steps"][-1]
    return figures | {
        "particles": particles,
        "steps": len(job.ranks[0]["steps"]),
        "a": last["a"],
        "max_level": int(job.by_step("max_level").max()),
        "energy_error": last["energy_error"],
        "seconds": job.seconds,
        "start_up": empty.first_step,
        "phases": {name: job.by_step(name).sum(axis=1).mean() for name in PHASES}
        | {"output": writing},
        "median_step": np.median(job.by_step("seconds").max(axis=0)),
        "median_step_cpu": np.median(job.by_step("cpu_seconds").sum(axis=0)),
        "step_seconds": job.by_step("seconds").max(axis=0).sum(),
        "work": int(job.by_step("work").sum()),
        "bytes_a_particle": peak / particles,
        "bytes_a_particle_above_idle": (peak - idle) / particles,
    }


def _settings(options: argparse.Namespace, output: Path) -> list[str]:
    own = [f"output.directory={json.dumps(str(output))}", "output.overwrite=true"]
    return [f"--set={setting}" for setting in (*options.set, *own)]


def load_start(
    options: argparse.Namespace, file: Path, used: Parameters, scratch: Path
) -> tuple[Particles, Box]:
    path = used.initial_conditions.path
    if path is None:
        call([sys.executable, "-m", "nova_mpi", "ics", file, *_settings(options, scratch / "ics")])
        return read_particles(None, scratch / "ics" / "initial_conditions.hdf5")
    return read_particles(None, path, used)


def time_pysco(
    python: Path, used: Parameters, particles: Particles, box: Box, cores: int, directory: Path
) -> dict[str, Any]:
    """Both of its mass schemes, since it tunes the wider one more."""
    directory.mkdir(exist_ok=True)
    position = from_fixed_point(particles.position).astype(np.float32) % np.float32(1)
    np.savez(directory / "particles.npz", position=position, momentum=particles.momentum)
    figures = {}
    for scheme in ("CIC", "TSC"):
        settings = {
            "nthreads": cores,
            "mass_scheme": scheme,
            "H0": 100 * box.cosmology.h,
            "Om_m": box.cosmology.omega_matter,
            "boxlen": box.size,
            "ncoarse": used.mesh.base_level,
            "npart": particles.size,
            "z_start": 1 / box.a - 1,
            "z_out": str([1 / used.output.scale_factors[-1] - 1]),
        }
        (directory / "settings.json").write_text(json.dumps(settings))
        # -P keeps this directory off the path, where a script would hide a module of PySCo.
        call([python, "-P", Path(__file__).with_name("pysco_steps.py"), directory])
        steps = json.loads((directory / "steps.json").read_text())
        wall, cpu = np.median(steps, axis=0)
        figures[scheme] = {"steps": len(steps), "median_step": wall, "median_step_cpu": cpu}
    return figures


def show(figures: dict[str, Any]) -> None:
    def line(name: str, value: str, note: str = "") -> None:
        print(f"  {name:<22}{value:>12}  {note}".rstrip(), flush=True)

    total, step = figures["seconds"], figures["median_step"]
    print(
        "{ranks} rank(s): {particles:,} particles, {steps} base steps to a = {a:g}, "
        "level {max_level}, energy error {energy_error:+.2%}".format(**figures)
    )
    line("whole run", f"{total:.2f} s", "launch to exit, kernels cached")
    rest = total - sum(figures["phases"].values())
    for name, seconds in (*figures["phases"].items(), ("the rest", rest)):
        line(f"  {name}", f"{seconds:.2f} s", f"{seconds / total:4.0%}")
    line("median base step", f"{1e3 * step:.1f} ms", f"{1e3 * figures['median_step_cpu']:.1f} CPU")
    nanoseconds = 1e9 * figures["step_seconds"]
    each = nanoseconds / (figures["particles"] * figures["steps"])
    line("a particle's step", f"{each:.0f} ns", "for each base step")
    line("", f"{nanoseconds / figures['work']:.0f} ns", "for each unit of work, on any level")
    line("start-up", f"{figures['start_up']:.2f} s", "launch to the end of a tiny run's first step")
    if "compile" in figures:
        line("compilation", f"{figures['compile']:.1f} s", "what an empty cache adds")
    line("peak memory", f"{figures['bytes_a_particle']:.0f} B", "a particle, over all ranks")
    line("  above a tiny run's", f"{figures['bytes_a_particle_above_idle']:.0f} B")
    if ramses := figures.get("ramses"):
        note = "{steps} base steps to a = {a:g}".format(**ramses)
        line("RAMSES", f"{ramses['seconds']:.2f} s", f"{ramses['seconds'] / total:.1f}×; {note}")
    for scheme, pysco in figures.get("pysco", {}).items():
        theirs = pysco["median_step"]
        note = f"{1e3 * pysco['median_step_cpu']:.1f} CPU; {theirs / step:.2f}×"
        line(f"PySCo's step, {scheme}", f"{1e3 * theirs:.1f} ms", note)


def benchmark(options: argparse.Namespace, scratch: Path) -> None:
    file = parameter_file(options.case, scratch, options.start)
    if options.pysco and load_parameters(file, options.set).refinement.rule != "none":
        sys.exit("error: PySCo does not refine: add --set refinement.rule=none")
    results = []
    for ranks in options.ranks:
        figures = time_run(options, file, ranks, scratch)
        if options.ramses or options.pysco:
            used = load_parameters(scratch / f"nova-{ranks}" / "parameters.toml")
            start = load_start(options, file, used, scratch)
        if options.ramses:
            place = scratch / f"ramses-{ranks}"
            speed_ramses.write_input(place, used, *start, ranks)
            figures["ramses"] = speed_ramses.run(
                options.ramses, options.ramses_launcher, ranks, place
            )
        if options.pysco:
            figures["pysco"] = time_pysco(options.pysco, used, *start, ranks, scratch / "pysco")
        show(figures)
        results.append(figures)
        if options.json:
            options.json.write_text(json.dumps(results, indent=1))


def main() -> None:
    options = parse_arguments()
    try:
        if options.keep:
            options.keep.mkdir(parents=True, exist_ok=True)
            benchmark(options, options.keep.resolve())
        else:
            # Not in /tmp, which a cluster's nodes do not share.
            with tempfile.TemporaryDirectory(prefix="speed-", dir=Path.cwd()) as scratch:
                benchmark(options, Path(scratch))
    except NovaError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
