"""Continues a late snapshot with the tree: the time of a base step, and the peak memory."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import nova_mpi
from benchmarks.probe import Job, measure, own_mpirun

PHASES = ("domain", "fft", "refine", "deposit", "force", "move", "waiting")
TINY = {"kind": "pancake", "particles_per_side": 8, "a_start": 0.1, "a_cross": 0.5}


def run(options: argparse.Namespace, scratch: Path, ranks: int, start: dict, a: float) -> Job:
    table = {
        "initial_conditions": start,
        "gravity": {"solver": "tree", "softening": options.softening},
        "output": {"scale_factors": [a], "overwrite": True, "summary": False},
    }
    (scratch / "run.toml").write_text(tomli_w.dumps(table))
    return measure(options.launcher, ranks, ["run", scratch / "run.toml"], scratch, cached=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snapshot", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 16])
    parser.add_argument("--launcher", default=own_mpirun())
    parser.add_argument("--softening", default="fixed")
    parser.add_argument("--span", type=float, default=0.02, help="in ln a: two steps or more")
    parser.add_argument("--scratch", type=Path, default=Path(), help="all ranks write there")
    options = parser.parse_args()
    box = nova_mpi.load_snapshot(options.snapshot).box
    start, a = {"path": str(options.snapshot.resolve())}, box.a * float(np.exp(options.span))
    header = ("Ranks", "Seconds a step", "Speed-up", "Bytes a particle", "Imbalance", *PHASES)
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        scratch, first = Path(name).resolve(), None
        for ranks in options.ranks:
            libraries = run(options, scratch, ranks, TINY, 0.11).by_rank("peak_bytes")
            job = run(options, scratch, ranks, start, a)
            # The last step also synchronizes the particles.
            steps = slice(0, max(1, job.by_step("a").shape[1] - 1))
            seconds = job.by_step("seconds")[:, steps].max(axis=0).mean()
            first = first or seconds
            memory = (job.by_rank("peak_bytes") - libraries).sum() / box.particle_count
            means = [job.by_step(column)[:, steps].mean() for column in ("imbalance", *PHASES)]
            row = f"{ranks} | {seconds:.3g} | {first / seconds:.1f} | {memory:.0f}"
            print("|", row, "|", " | ".join(f"{mean:.3g}" for mean in means), "|", flush=True)


if __name__ == "__main__":
    main()
