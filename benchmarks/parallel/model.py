"""A model of a base step's time, from what `scaling.py` has counted.

python -m benchmarks.parallel.model scaling/strong.json
python -m benchmarks.parallel.model scaling/strong.json --target jobs/paper/nova-1024.toml \\
    --ranks 1024 --stand-in stand-in/counts.json

A base step costs its work, stretched by the imbalance; a fixed time for each step of a level; a
latency for each message and for each stage of a collective; and its bytes over a bandwidth.
Nothing overlaps. The study's first job, on one rank, sets the cost of work. Its second sets that of
a message, and the rest test the model.

The stand-in is a smaller job with the target's rule, and as many particles for each rank and for
each base cell. It counts the messages of islands as large as the target's: see `--stand-in` of
`scaling.py`.
"""

import argparse
import json
import sys
from math import log2, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.parallel.report import Row, markdown
from nova_mpi import load_parameters

_COPYING = 2e-9  # seconds for each byte sent: packing it, unpacking it, and building its ghost


class Machine(NamedTuple):
    """In seconds."""

    unit: float  # of work
    level_step: float
    message: float
    byte: float


def terms(row: Row, machine: Machine) -> dict[str, float]:
    ideal = machine.unit * np.mean(row["work"])
    stages = 2 * log2(row["ranks"]) * max(row["collectives"])
    return {
        "Work, shared evenly": ideal,
        "Waiting for the busiest rank": ideal * (row["imbalance_of_waits"] - 1),
        "Fixed cost of levels' steps": machine.level_step * max(row["level_steps"]),
        "Messages": machine.message * max(row["messages"]),
        "Collectives": machine.message * stages,
        "Bytes": (machine.byte + _COPYING) * max(row["bytes"]),
    }


def calibrate(rows: list[Row], level_step: float, byte: float) -> Machine:
    alone, second = rows[:2]
    unit = (alone["seconds"] - level_step * alone["level_steps"][0]) / alone["work"][0]
    free, dear = (sum(terms(second, Machine(unit, level_step, m, byte)).values()) for m in (0, 1))
    return Machine(unit, level_step, max(0, second["seconds"] - free) / (dear - free), byte)


def enlarged(row: Row, ranks: int, neighbours: int) -> Row:
    """The counts of a stand-in, on more ranks with the same load each."""
    messages = max(row["messages"]) * max(1, neighbours / max(row["neighbours"]))
    # The base step's all-to-all of counts, and the FFT's six exchanges along rows of ranks.
    messages += ranks + 6 * sqrt(ranks)
    return row | {"ranks": ranks, "messages": [messages]}


def check_stand_in(row: Row, target: Path, ranks: int) -> None:
    parameters = load_parameters(target)
    factor = parameters.initial_conditions.particles_per_side**3 / row["particle_count"]
    needed = {
        "ranks": ranks / factor,
        "base_level": parameters.mesh.base_level - log2(factor) / 3,
        "stand_in": factor,
    }
    for name, value in needed.items():
        if row[name] != value:
            sys.exit(f"error: a stand-in for {target} needs {name} = {value:g}, not {row[name]}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study", type=Path, help="of strong scaling, from one rank up")
    add("--level-step", type=float, default=0.3, help="ms for a level's step with no work")
    add("--study-bandwidth", type=float, default=1.0, help="GB/s for a rank, in the study")
    add("--target", type=Path)
    add("--stand-in", type=Path)
    add("--ranks", type=int, default=1024, help="of the target")
    add("--neighbours", type=int, default=40, help="of a rank of the target")
    add("--latency", type=float, default=5.0, help="µs for one of its messages, all told")
    add("--bandwidth", type=float, default=0.1, help="GB/s for its ranks, when all send at once")
    options = parser.parse_args()
    rows = json.loads(options.study.read_text("utf-8"))
    if len(rows) < 2 or rows[0]["ranks"] != 1 or bool(options.target) != bool(options.stand_in):
        parser.error("the study needs a job on 1 rank and another; a target needs a stand-in")

    machine = calibrate(rows, 1e-3 * options.level_step, 1e-9 / options.study_bandwidth)
    print(f"{1e9 * machine.unit:.0f} ns a unit of work, {1e6 * machine.message:.0f} µs a message\n")
    for row in rows[2:]:
        predicted = sum(terms(row, machine).values())
        print(f"{row['ranks']} ranks: predicted {predicted:.3f} s, took {row['seconds']:.3f} s")
    if options.target:
        row = json.loads(options.stand_in.read_text("utf-8"))[-1]
        check_stand_in(row, options.target, options.ranks)
        machine = machine._replace(message=1e-6 * options.latency, byte=1e-9 / options.bandwidth)
        parts = terms(enlarged(row, options.ranks, options.neighbours), machine)
        table = markdown([{"Term": name, "Seconds": f"{parts[name]:.3f}"} for name in parts])
        efficiency = next(iter(parts.values())) / sum(parts.values())
        print(f"\nModelled, on {options.ranks:,} ranks:\n\n{table}\nEfficiency {efficiency:.0%}")


if __name__ == "__main__":
    main()
