"""Strong and weak scaling by phase, from a late snapshot of a run and with that run's parameters.

python -m benchmarks.parallel.scaling strong SNAPSHOT --ranks 16 32 64 --launcher srun
python -m benchmarks.parallel.scaling weak SNAPSHOT --ranks 16 128 1024 --launcher srun

`weak` tiles the box 2 × 2 × 2 for each factor of 8 in ranks. Beside the times, each reports counts
that do not depend on the number of cores, so the ranks may oversubscribe them: `counts` is `strong`
without the times. `model.py` takes the JSON files further.

A snapshot has no mesh. Under `standard` it is rebuilt at once, but under `nova` it is still growing
after six base steps: raise `--settle`, or use `--set refinement.rule=standard`.
"""

import argparse
import json
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from math import exp
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from benchmarks.parallel import report as scaling_report
from benchmarks.probe import Job, measure, own_mpirun
from nova_mpi import NovaError, load_parameters
from nova_mpi.core.timing import PHASES
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.schema import DEEPEST_LEVEL


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("kind", choices=("strong", "weak", "counts"))
    add("snapshot", type=Path, help="a snapshot that nova-mpi wrote, or its first piece")
    add("--ranks", type=int, nargs="+", required=True)
    add("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    add("--settle", type=int, default=2, help="base steps in which the cuts settle")
    add("--steps", type=int, default=6, help="base steps to measure after those")
    add("--launcher", default=own_mpirun())
    add("--output", type=Path, default=Path("scaling"), metavar="DIRECTORY")
    add(
        "--stand-in",
        type=int,
        default=1,
        metavar="FACTOR",
        help="for a run with particles so many times lighter: islands count as that much larger",
    )
    options = parser.parse_args()
    options.ranks = sorted(set(options.ranks))
    if min(options.ranks[0], options.steps) < 1 or options.settle < 0:
        parser.error("--ranks and --steps must be positive, and --settle not negative")
    factors = [options.ranks[0] * 8**doublings for doublings in range(8)]
    if options.kind == "weak" and not set(options.ranks) <= set(factors):
        parser.error("--ranks must grow by factors of 8")
    options.doublings = {
        n: factors.index(n) if options.kind == "weak" else 0 for n in options.ranks
    }
    return options


def continuation(options: argparse.Namespace, file: Path) -> Parameters:
    """The snapshot's own physics, with its particles as initial conditions and no end in reach."""
    try:
        with h5py.File(options.snapshot) as snapshot:
            used = tomllib.loads(snapshot["NovaMPI"].attrs["parameters"])
            a = float(snapshot["Header"].attrs["Time"])
        table = {section: used[section] for section in ("mesh", "refinement", "gravity", "time")}
    except (OSError, KeyError):
        sys.exit(f"error: {options.snapshot}: missing, or not the snapshot of a nova-mpi run")
    table["initial_conditions"] = {"kind": "file", "path": str(options.snapshot.resolve())}
    file.write_text(tomli_w.dumps(table))
    parameters = load_parameters(file, options.set)
    a_end = a * exp(parameters.time.max_expansion * (options.settle + options.steps + 1))
    return parameters.replace("output", scale_factors=[a_end], overwrite=True)


def study(options: argparse.Namespace, scratch: Path) -> Iterator[dict[str, Any]]:
    file = scratch / "run.toml"
    parameters = continuation(options, file)
    mesh, environment = parameters.mesh, {"NOVA_MPI_STAND_IN": str(options.stand_in)}
    for ranks, doublings in options.doublings.items():
        levels = {
            "base_level": mesh.base_level + doublings,
            "max_level": min(mesh.max_level + doublings, DEEPEST_LEVEL),
        }
        file.write_text(parameters.replace("mesh", **levels).to_toml())
        steps = options.settle + options.steps
        arguments = ["run", file]
        job = measure(
            options.launcher, ranks, arguments, scratch, steps, doublings, environment, cached=True
        )
        yield summarise(job, options.steps) | levels | {"stand_in": options.stand_in}


def summarise(job: Job, steps: int) -> dict[str, Any]:
    """Means over the last `steps` base steps. Lists go by rank."""

    def last(name: str) -> np.ndarray:
        return job.by_step(name)[:, -steps:]

    by_level, total = last("work_by_level"), last("work_by_level").mean(axis=0).sum()
    # Ranks wait for each other after the particles' part of every level's step, after its solve and
    # after the rest of its octs' part, down to the levels whose islands are whole.
    path = 0.0
    for step, whole in enumerate(last("first_whole")[0]):
        names = "work", "oct_work", "own_solve_work", "solved_work"
        work, octs, own, solved = (last(f"{name}_by_level")[:, step] for name in names)
        path += sum(task[:, :whole].max(axis=0).sum() for task in (work - octs, solved, octs - own))
        path += work[:, whole:].sum(axis=1).max()
    counts = ("work", "particles", "messages", "bytes", "level_steps", "neighbours")
    counts += ("collectives", "all_to_alls", "collective_bytes", "planning_seconds")
    counts += ("steps_by_level", "peers_by_level", "messages_by_level")
    return {
        "ranks": len(job.ranks),
        "particle_count": int(last("particles")[:, 0].sum()),
        "box_size": last("box_size")[0, 0],
        "deepest_level": int(last("max_level").max()),
        "seconds": last("seconds").max(axis=0).mean(),
        "phases": {name: last(name).mean() for name in PHASES},
        "imbalance": last("imbalance").mean(),
        "imbalance_by_level": by_level.max(axis=0).sum() / total,
        "imbalance_of_waits": path / total,
        "peak_bytes": job.by_rank("peak_bytes").tolist(),
    } | {name: last(name).mean(axis=1).tolist() for name in counts}


def report(rows: list[dict[str, Any]], options: argparse.Namespace, path: Path) -> None:
    path.with_suffix(".json").write_text(json.dumps(rows))
    text = scaling_report.counts_table(rows)
    if options.kind == "counts":
        scaling_report.plot_counts(rows, path.with_suffix(".png"))
    else:
        text = f"{scaling_report.times_table(rows)}\n{text}"
        scaling_report.plot_times(rows, path.with_suffix(".png"))
    path.with_suffix(".md").write_text(text, encoding="utf-8")


def main() -> None:
    options = parse_arguments()
    options.output.mkdir(parents=True, exist_ok=True)
    path, rows = options.output / options.kind, []
    try:
        with tempfile.TemporaryDirectory(dir=options.output) as scratch:
            for row in study(options, Path(scratch).resolve()):
                print(f"{row['ranks']} ranks: {row['seconds']:.3f} s a base step", flush=True)
                rows.append(row)
                report(rows, options, path)  # each time, since a time limit may end the study
    except NovaError as error:
        sys.exit(f"error: {error}")
    print(f"\n{path.with_suffix('.md').read_text('utf-8')}\nwrote {path}.md, .png and .json")


if __name__ == "__main__":
    main()
