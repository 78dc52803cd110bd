"""A model of a base step's time, from what `scaling.py` has counted.

python -m benchmarks.parallel.model scaling/strong.json
python -m benchmarks.parallel.model scaling/strong.json --target jobs/paper/nova-1024.toml \\
    --ranks 1024 --stand-in stand-in/counts.json

A base step costs its work, stretched by the imbalance; a fixed time for each step of a level, and
more if ranks share it; the time that rank 0 takes to plan new cuts; a latency for each message,
those within collectives included; and its bytes over a bandwidth. Nothing overlaps. The study's
first job, on one rank, sets the cost of work. Its second sets that of sharing a step, which is
mostly that of starting again after each wait. The rest test the model.

The stand-in is a smaller job with as many particles for each base cell as the target. It treats its
islands as if they had the target's resolution: see `--stand-in` of `scaling.py`. The closer it is
to the target in ranks, and in particles for each, the less is left to `enlarged`.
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
_MOST_NEIGHBOURS = 150  # twelve stretches, with a dozen each
_FFT_BYTES = 24  # for each base cell: to the pencils, four transposes, and back


class Machine(NamedTuple):
    """In seconds."""

    unit: float  # of work
    level_step: float
    shared_step: float  # on top of that, if two ranks share it
    message: float
    byte: float


def shared_steps(row: Row) -> float:
    """Of all levels. Each holds up the ranks that take no part in it as well.

    A rank waits for the slowest of its peers, so a step counts once for each doubling of the ranks
    that share it.
    """
    steps, peers = (np.array(row[f"{name}_by_level"]) for name in ("steps", "peers"))
    return float((steps * np.log2(1 + peers / np.maximum(steps, 1))).max(axis=0).sum())


def terms(row: Row, machine: Machine) -> dict[str, float]:
    ideal = machine.unit * np.mean(row["work"])
    ranks = row["ranks"]
    stages = 2 * log2(ranks) * max(row["collectives"]) + (ranks - 1) * max(row["all_to_alls"])
    return {
        "Work, shared evenly": ideal,
        "Waiting for the busiest rank": ideal * (row["imbalance_of_waits"] - 1),
        "Fixed cost of levels' steps": machine.level_step * max(row["level_steps"]),
        "Sharing them": machine.shared_step * shared_steps(row),
        "Planning cuts": max(row["planning_seconds"]),
        "Messages": machine.message * max(row["messages"]),
        "Collectives": machine.message * stages + machine.byte * max(row["collective_bytes"]),
        "Bytes": (machine.byte + _COPYING) * max(row["bytes"]),
    }


def calibrate(rows: list[Row], level_step: float, message: float, byte: float) -> Machine:
    alone, second = rows[:2]
    unit = (alone["seconds"] - level_step * alone["level_steps"][0]) / alone["work"][0]
    machine = Machine(unit, level_step, 0, message, byte)
    unexplained = second["seconds"] - sum(terms(second, machine).values())
    return machine._replace(shared_step=max(0, unexplained) / shared_steps(second))


def more_neighbours(found: np.ndarray, ranks: int, more_ranks: int) -> np.ndarray:
    """A rank's stretches meet the others at random, and in a small job often meet one twice."""
    with np.errstate(divide="ignore"):
        meetings = np.minimum(-(ranks - 1) * np.log1p(-found / (ranks - 1)), _MOST_NEIGHBOURS)
    return np.maximum(found, -(more_ranks - 1) * np.expm1(-meetings / (more_ranks - 1)))


def enlarged(row: Row, ranks: int, particles: int) -> Row:
    """The counts of a stand-in, for more ranks and particles."""
    load = particles / ranks / (row["particle_count"] / row["ranks"])
    steps, peers = (np.sum(row[f"{name}_by_level"], axis=0) for name in ("steps", "peers"))
    found = peers / np.maximum(steps, 1)
    growth = more_neighbours(found, row["ranks"], ranks) / np.maximum(found, 1e-9)
    messages = row["messages"] + np.array(row["messages_by_level"]) @ np.maximum(growth - 1, 0)
    base_cells = 8 ** row["base_level"] / row["ranks"] * load
    return row | {
        "ranks": ranks,
        "work": load * np.array(row["work"]),
        "peers_by_level": growth * np.array(row["peers_by_level"]),
        "planning_seconds": np.array(row["planning_seconds"]) * ranks / row["ranks"],
        "messages": messages + 4 * (sqrt(ranks) - sqrt(row["ranks"])),  # the FFT's transposes
        # Ghosts grow as a surface, and the grids that all ranks hold as the islands' limit.
        "bytes": load ** (2 / 3) * np.array(row["bytes"]) + _FFT_BYTES * base_cells,
        "collective_bytes": row["stand_in"] * np.array(row["collective_bytes"]),
    }


def particles_of_target(row: Row, target: Path) -> int:
    """Also checks that the `row` can stand in for it."""
    parameters = load_parameters(target)
    start = parameters.initial_conditions
    factor = start.particles_per_side**3 / row["particle_count"]
    needed = {
        "base_level": parameters.mesh.base_level - round(log2(factor) / 3),
        "stand_in": round(factor * (row["box_size"] / start.box_size) ** 3),
    }
    for name, value in needed.items():
        if row[name] != value:
            sys.exit(f"error: a stand-in for {target} needs {name} = {value}, not {row[name]}")
    return start.particles_per_side**3


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("study", type=Path, help="of strong scaling, from one rank up")
    add("--level-step", type=float, default=0.3, help="ms for a level's step with no work")
    add("--study-latency", type=float, default=5.0, help="µs for a message, all told, in the study")
    add("--study-bandwidth", type=float, default=1.0, help="GB/s for a rank, in the study")
    add("--target", type=Path)
    add("--stand-in", type=Path)
    add("--ranks", type=int, default=1024, help="of the target")
    add("--latency", type=float, default=5.0, help="µs for one of its messages, all told")
    add("--bandwidth", type=float, default=0.1, help="GB/s for its ranks, when all send at once")
    options = parser.parse_args()
    rows = json.loads(options.study.read_text("utf-8"))
    if len(rows) < 2 or rows[0]["ranks"] != 1 or bool(options.target) != bool(options.stand_in):
        parser.error("the study needs a job on 1 rank and another; a target needs a stand-in")

    network = 1e-6 * options.study_latency, 1e-9 / options.study_bandwidth
    machine = calibrate(rows, 1e-3 * options.level_step, *network)
    print(f"{1e9 * machine.unit:.0f} ns a unit of work")
    print(f"{1e3 * machine.shared_step:.2f} ms more for a step that two ranks share\n")
    for row in rows[2:]:
        predicted = sum(terms(row, machine).values())
        print(f"{row['ranks']} ranks: predicted {predicted:.3f} s, took {row['seconds']:.3f} s")
    if options.target:
        row = json.loads(options.stand_in.read_text("utf-8"))[-1]
        if not 1 < row["ranks"] <= options.ranks:
            parser.error("the stand-in needs several ranks, and no more than --ranks")
        row = enlarged(row, options.ranks, particles_of_target(row, options.target))
        machine = machine._replace(message=1e-6 * options.latency, byte=1e-9 / options.bandwidth)
        parts = terms(row, machine)
        table = markdown([{"Term": name, "Seconds": f"{parts[name]:.3f}"} for name in parts])
        efficiency = next(iter(parts.values())) / sum(parts.values())
        print(f"\nModelled, on {options.ranks:,} ranks:\n\n{table}\nEfficiency {efficiency:.0%}")


if __name__ == "__main__":
    main()
