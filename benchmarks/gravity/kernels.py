"""Times the main kernels over a whole run on one rank, beside the limit that memory sets.

python -m benchmarks.gravity.kernels cdm64
python -m benchmarks.gravity.kernels wdm64 --set refinement.rule=nova --set refinement.eta=1e9
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nova_mpi
from benchmarks.cases import CASES, parameter_file
from nova_mpi.gravity.mesh import refined, solver
from nova_mpi.gravity.mesh.base import BaseSolver
from nova_mpi.integrator import leapfrog
from nova_mpi.refinement import splitting as refinement


class Kernel(NamedTuple):
    owner: Any
    attribute: str
    item: str
    count: Callable[..., int]  # the items of one call, from its arguments
    bytes: float  # read and written for each item, with nothing kept in a cache between passes


# A sweep reads links, diagonal and source, reads the other colour, and rewrites its own: 24 bytes a
# cell. A solve of two cycles makes 7 sweeps, 3 residuals and 2 corrections; coarse grids add 1/7.
KERNELS = {
    "deposit": Kernel(solver, "deposit", "particle", lambda _, position, *__: len(position), 32),
    "kick and drift": Kernel(solver, "push_particles", "particle", lambda p, *_: p.size, 70),
    "multigrid solve": Kernel(
        refined,
        "solve_hosted",
        "cell",
        lambda _, __, shares, *___: 8 * len(shares.slots),
        (7 * 24 + 5 * 16) * 8 / 7,
    ),
    "gradient": Kernel(
        solver, "force_field", "cell", lambda level, *_: 8 * len(level.own_live), 20
    ),
    "base solve": Kernel(BaseSolver, "solve", "cell", lambda _, mass, unit: mass.size, 92),
}
# Whole runs differ by more than a rule costs, so it is timed against the steps of its own run.
RULE = Kernel(refinement, "_ask", "cell", lambda _, cells: len(cells), 0)
STEP = Kernel(leapfrog.Leapfrog, "advance", "step", lambda *_: 1, 0)


def bandwidth() -> float:
    """Bytes read and written in a second, by a copy that no cache holds."""
    source, target, times = np.ones(1 << 25), np.ones(1 << 25), []
    for _ in range(5):
        start = time.perf_counter()
        np.copyto(target, source)
        times.append(time.perf_counter() - start)
    return 2 * source.nbytes / min(times)


def watch(kernel: Kernel, totals: Counter[str]) -> None:
    function = getattr(kernel.owner, kernel.attribute)

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        if totals["calls"]:  # the first call loads the kernel
            totals["seconds"] += time.perf_counter() - start
            totals["items"] += kernel.count(*arguments)
        totals["calls"] += 1
        totals["cycles"] += result[1][0] if kernel.owner is refined else 0
        return result

    setattr(kernel.owner, kernel.attribute, timed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help=f"a parameter file, or one of {', '.join(CASES)}")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    totals: dict[str, Counter[str]] = {name: Counter() for name in KERNELS}
    for name, kernel in KERNELS.items():
        watch(kernel, totals[name])
    rule, steps = Counter[str](), Counter[str]()
    watch(RULE, rule)
    watch(STEP, steps)
    with tempfile.TemporaryDirectory() as scratch:
        settings = [*options.set, f"output.directory='{scratch}/output'"]
        nova_mpi.run(parameter_file(options.case, Path(scratch)), settings)
    added = rule["seconds"] / (steps["seconds"] - rule["seconds"])
    print(f"the rule: {rule['seconds']:.2f} s, which adds {added:.1%} to the steps")
    speed = bandwidth()
    print(f"memory bandwidth: {speed / 1e9:.0f} GB/s")
    for name, kernel in KERNELS.items():
        if total := totals[name]:
            cost, limit = total["seconds"] / total["items"], kernel.bytes / speed
            cycles = f"; {total['cycles'] / total['calls']:.1f} cycles" if total["cycles"] else ""
            print(
                f"{name:<16}{total['seconds']:6.2f} s {1e9 * cost:6.1f} ns a {kernel.item:<9}"
                f"limit {1e9 * limit:4.1f} ns, {cost / limit:4.1f}×{cycles}"
            )


if __name__ == "__main__":
    main()
