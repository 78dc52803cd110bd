"""Scores refinement rules against `standard` with a base cell for each particle, over many seeds.

warm   spurious halos, real halos lost and core masses; and how well the flags tell them apart
cold   the groups that cold boxes keep
steps  how much halo masses change with the time step alone
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import COLD_COSMOLOGY
from benchmarks.paper.experiment import Experiment, lattice_level, warm_parameters
from benchmarks.refinement import scores
from benchmarks.refinement.scores import Judged, Row
from nova_mpi import NovaError
from nova_mpi.parallel.failure import failing_together
from nova_mpi.statistics.runs import Run

RULES: dict[str, dict[str, Any]] = {
    **{name: {"rule": name} for name in ("standard", "protohalo", "nova", "collapse", "none")},
    "standard-coarse": {"rule": "standard"},
    "collapse-loose": {"rule": "collapse", "contraction": 0.3, "dispersion_ratio": 8},
    "nova-retest": {"rule": "nova", "merge": "retest"},
    "nova-hysteresis": {"rule": "nova", "merge": "hysteresis"},
    "nova-lifetime-16": {"rule": "nova", "merge": "retest", "min_lifetime": 16},
    "nova-eta-follows-count": {"rule": "nova", "eta_follows_count": True},
    "nova-eta-doubles-each-level": {"rule": "nova", "eta_per_level": 2},
}
BOXES = {"warm": 12.5, "cold": 32.0, "steps": 12.5}  # Mpc/h
SEEDS = {"warm": [1, 2, 3, 5, 6, 7, 8], "cold": [1, 2, 3], "steps": [1, 2, 3]}
TIME_STEPS = (0.08, 0.074, 0.068, 0.062)  # time.max_expansion; the first is the default
STEADY = 1000  # particles, in the halos that must not change with the step


class Board:
    """Makes each run once. Every method is collective."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.experiment, self.cold = Experiment(options), options.table == "cold"
        self.box: float = options.box or BOXES[options.table]
        self.seeds: list[int] = options.seeds or SEEDS[options.table]
        self.rules = list(dict.fromkeys(["standard", *options.rules]))

    def run(self, rule: str, seed: int, finer: int = 0, step: float = TIME_STEPS[0]) -> Run:
        side = self.experiment.particles << finer
        name = f"{'cdm' if self.cold else 'wdm'}_L{self.box:g}_n{side}_seed{seed}_{rule}"
        table = warm_parameters("standard", side, self.box, seed=seed)
        table["refinement"] |= RULES[rule]
        table["mesh"]["base_level"] += rule == "standard"
        if self.cold:
            table["cosmology"] = COLD_COSMOLOGY
        if finer:  # only its halos' members matter, and the deepest levels cost the most
            name, table["mesh"]["max_level"] = f"{name}_partner", lattice_level(side) + 3
        if step != TIME_STEPS[0]:
            name, table["time"] = f"{name}_step{step:g}", {"max_expansion": step}
        comm, before = self.experiment.comm, time.process_time()
        run = self.experiment.run(name, table, rule)
        seconds, record = comm.sum(time.process_time() - before), run.path / "cpu_seconds"
        comm.on_root(lambda: record.exists() or record.write_text(f"{seconds}\n"))
        return run

    def against_standard(self, rule: str) -> Row:
        """The columns that warm and cold boxes share."""
        pairs = [(self.run(rule, seed), self.run("standard", seed)) for seed in self.seeds]
        cores = [[scores.core_count(run, pair[1].catalogue) for run in pair] for pair in pairs]
        seconds = [[float((r.path / "cpu_seconds").read_text()) for r in pair] for pair in pairs]
        cost = np.median([own / standard for own, standard in seconds])  # the first run compiles
        return {"Core mass": pooled_ratio(cores), "CPU time": f"{cost:.2f}"}


def pooled_ratio(pairs: list[list[Any]]) -> str:
    """Of the sums, and its standard error from leaving out one box at a time."""
    values = np.array(pairs, float)
    ratio, others = np.divide(*values.sum(axis=0)), values.sum(axis=0) - values
    if len(values) == 1:
        return f"{ratio:.2f}"
    return f"{ratio:.2f} ± {np.divide(*others.T).std() * (len(values) - 1) ** 0.5:.2f}"


def warm(board: Board) -> Iterator[list[Row]]:
    partners = {seed: board.run("standard", seed, finer=1).catalogue for seed in board.seeds}

    def judged(rule: str) -> list[Judged]:
        return [scores.by_recurrence(board.run(rule, s).catalogue, partners[s]) for s in partners]

    boxes, rows = {rule: judged(rule) for rule in board.rules}, []
    for rule, found in boxes.items():
        catalogues = [catalogue for catalogue, _ in found]
        counts: Row = {
            "Rule": rule,
            "Flat or light": sum(scores.flat_or_light(c).sum() for c in catalogues),
            "Not recurring": scores.not_real(found),
        }
        counts |= scores.lost(boxes["standard"], catalogues)
        rows.append(counts | board.against_standard(rule))
    yield rows
    yield list(scores.flag_errors([box for found in boxes.values() for box in found]))


def cold(board: Board) -> Iterator[list[Row]]:
    def groups(rule: str, seed: int, size: int) -> int:
        return int((board.run(rule, seed).catalogue.groups["size"] >= size).sum())

    rows = []
    for rule in board.rules:
        row: Row = {"Rule": rule}
        for size in (20, 50, 100):
            pairs = [[groups(r, seed, size) for r in (rule, "standard")] for seed in board.seeds]
            row[f"Groups of {size}, of {sum(n for _, n in pairs)}"] = pooled_ratio(pairs)
        rows.append(row | board.against_standard(rule))
    yield rows


def steps(board: Board) -> Iterator[list[Row]]:
    rows: list[Row] = []
    for rule in board.rules:
        scatter, spurious = [], np.zeros(len(TIME_STEPS), int)
        for seed in board.seeds:
            standard = board.run("standard", seed).catalogue
            large = scores.heavier_than(standard, STEADY)
            runs = [board.run(rule, seed, step=step).catalogue for step in TIME_STEPS]
            mass = np.array([scores.matched_masses(standard, large, run) for run in runs])
            scatter += list(mass.std(axis=0, ddof=1) / standard.halos["mvir"][large])
            spurious += [scores.flat_or_light(run).sum() for run in runs]
        if not scatter:
            raise NovaError(f"--particles: no halo has {STEADY} particles. Use more")
        rows.append(
            {
                "Rule": rule,
                f"Median scatter, of {len(scatter)} halos": f"{np.median(scatter):.1%}",
                "Rms": f"{np.sqrt(np.mean(np.square(scatter))):.1%}",
                "Largest": f"{max(scatter):.1%}",
                "Flat or light": ", ".join(map(str, spurious)),
            }
        )
    yield rows


def main() -> None:
    tables = {table.__name__: table for table in (warm, cold, steps)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("table", choices=tables)
    add("--rules", nargs="+", choices=RULES, default=["protohalo", "nova", "collapse"])
    add("--seeds", nargs="+", type=int)
    add("--particles", type=int, choices=(16, 32, 64, 128, 256, 512), default=64, help="a side")
    add("--box", type=float, help="its size in Mpc/h")
    add("--directory", type=Path, default=Path("runs/scoreboard"), help="keeps runs for next time")
    options = parser.parse_args()
    try:
        board = Board(options)
        with failing_together(board.experiment.comm):
            for rows in tables[options.table](board):
                board.experiment.print_rows(rows)
    except NovaError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
