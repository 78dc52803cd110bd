"""A model of a large run, from the counts of small ones. The defaults are the paper's largest.

A base step costs its work, stretched by the imbalance, plus a latency for each message and for
each stage of a collective, plus its bytes over a bandwidth. Nothing overlaps.
"""

import argparse
from math import log2, sqrt
from typing import Any

import numpy as np

from benchmarks.parallel.report import Row, markdown


def add_arguments(group: Any) -> None:
    add = group.add_argument
    add("--model-side", type=int, default=1024, help="particles and base cells along a side")
    add("--model-ranks", type=int, default=1024)
    add("--model-depth", type=int, default=7, help="refined levels below the base")
    add("--latency", type=float, default=5.0, help="µs for a message, its software included")
    add("--bandwidth", type=float, default=0.1, help="GB/s for a rank, when all send at once")


def predict(rows: list[Row], options: argparse.Namespace) -> dict[str, float]:
    """For a run as clustered as the one measured. `rows` start at one rank."""
    alone, most, ranks = rows[0], rows[-1], options.model_ranks
    load = options.model_side**3 / ranks
    loads = np.array([row["particles"] / row["ranks"] for row in rows])

    # Ghosts grow as a domain's surface and the FFT as its volume: a power law spans the two.
    sent = [max(row["bytes"]) for row in rows[-3:]]
    slope = np.clip(np.polyfit(np.log(loads[-3:]), np.log(sent), 1)[0], 2 / 3, 1)
    # A domain has as many neighbours as before, but each of the FFT's six exchanges has more.
    messages = max(most["messages"]) + 6 * max(0, sqrt(ranks) - sqrt(most["ranks"]))
    above_idle = np.array([max(row["peak_bytes"]) - row["idle_bytes"] for row in rows])
    nearest = np.abs(np.log(loads / load)).argmin()
    ideal = alone["cpu_seconds"][0] * load / loads[0]
    return {
        "ideal": ideal,
        "waiting": ideal * (most["imbalance_by_level"] - 1),
        "messages": 1e-6 * options.latency * messages,
        "collectives": 1e-6 * options.latency * max(most["collectives"]) * 2 * log2(ranks),
        "bytes": sent[-1] * (load / loads[-1]) ** slope / (1e9 * options.bandwidth),
        "memory": most["idle_bytes"] + above_idle[nearest] * load / loads[nearest],
    }


def describe(rows: list[Row], options: argparse.Namespace) -> str:
    if rows[0]["ranks"] != 1 or len(rows) < 4:
        return "No model: it needs counts on 1 rank and on three other numbers of ranks.\n"
    terms = predict(rows, options)
    memory, total = terms.pop("memory"), sum(terms.values())
    extra = max(0, options.model_depth - (rows[0]["deepest_level"] - rows[0]["base_level"]))
    names = {
        "ideal": "Work, shared evenly",
        "waiting": "Waiting for the busiest rank of each level",
        "messages": "Latency of messages",
        "collectives": "Latency of collectives",
        "bytes": "Bandwidth",
    }
    table = markdown([{"Term": names[name], "Seconds": f"{terms[name]:.3f}"} for name in terms])
    text = (
        f"**A model, not a measurement:** a base step of {options.model_side}³ particles on "
        f"{options.model_ranks:,} ranks, with {options.latency:g} µs for a message and "
        f"{options.bandwidth:g} GB/s for a rank.\n\n{table}\n"
        f"In all {total:.2f} s, at {terms['ideal'] / total:.0%} efficiency, in "
        f"{memory / 1e6:.0f} MB a rank. Each 1,000 such steps take "
        f"{total * options.model_ranks / 3.6:,.0f} core-hours.\n"
    )
    if extra:
        text += (
            f"The modelled run is {extra} level(s) deeper than the measured one. Each at most "
            f"doubles the steps of all the work, so allow up to {total * 2**extra:.2f} s.\n"
        )
    return text
