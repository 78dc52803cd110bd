"""Runs `nova-mpi` under a launcher, and records what each rank does in each base step.

The benchmarks call `measure`. The launcher then starts this file on every rank.
"""

import json
import os
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from nova_mpi.core.process import limit_threads, long_lived
from nova_mpi.parallel.launch import join_job

if __name__ == "__main__":
    limit_threads()  # as the command does, before numpy starts them

import numpy as np

if TYPE_CHECKING:
    from nova_mpi.core.particles import Box, Particles


_SOLVE_COST = 3  # the part of an oct's cost that falls on the host of its island


class Job(NamedTuple):
    seconds: float  # from the launch to the exit
    first_step: float  # seconds from the launch to the end of the first step
    ranks: list[dict[str, Any]]

    def by_rank(self, name: str) -> np.ndarray:
        return np.array([rank[name] for rank in self.ranks])

    def by_step(self, name: str) -> np.ndarray:
        """A row for each rank, and a column for each base step."""
        return np.array([[step[name] for step in rank["steps"]] for rank in self.ranks])


def own_mpirun() -> str:
    """The MPICH wheel's, if this environment has it, and otherwise the site's."""
    places = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    return shlex.quote(shutil.which("mpirun", path=places) or "mpirun")


def call(command: list[Any], **options: Any) -> str:
    """Runs a program and returns its output. Its failure ends the benchmark."""
    words = list(map(str, command))
    try:
        result = subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options
        )
    except OSError as error:
        sys.exit(f"error: {words[0]}: {error.strerror}")
    if result.returncode:
        sys.exit(f"{result.stdout[-2000:]}{result.stderr}error: {shlex.join(words)} failed")
    return result.stdout


def nova(*arguments: Any) -> str:
    """The output of `nova-mpi ARGUMENTS`, on one rank."""
    return call([sys.executable, "-m", "nova_mpi", *arguments])


def measure(
    launcher: str,
    ranks: int,
    arguments: list[Any],
    scratch: Path,
    steps: int = 0,
    doublings: int = 0,
    environment: dict[str, str] | None = None,
    cached: bool = False,
) -> Job:
    """Runs `nova-mpi ARGUMENTS`. With `steps`, it ends after so many, and writes no output.

    Each of `doublings` tiles the initial conditions 2 × 2 × 2. With `cached`, a job that had to
    compile is run again. All ranks must be able to write to `scratch`.
    """
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        record = Path(directory, "record.json")
        probe = [sys.executable, "-m", "benchmarks.probe", record, steps, doublings]
        start = time.time()
        command = [*shlex.split(launcher), "-n", ranks, *probe, *arguments]
        call(command, env=os.environ | (environment or {}))
        seconds = time.time() - start
        records = json.loads(record.read_text())
    if not records[0]["steps"]:
        sys.exit("error: the run took no step, so there is nothing to measure")
    if cached and any(record["compiled"] for record in records):
        return measure(launcher, ranks, arguments, scratch, steps, doublings, environment)
    return Job(seconds, records[0]["steps"][0]["ended"] - start, records)


class _EnoughStepsError(SystemExit):
    """Ends the job on all ranks together."""


def _tile(particles: "Particles", box: "Box", doublings: int) -> "tuple[Particles, Box]":
    """A box that holds 8^doublings copies of this one."""
    side = 1 << doublings
    copy = np.repeat(np.arange(side**3, dtype=np.uint64), particles.size)
    tiled = particles.select(np.tile(np.arange(particles.size), side**3))
    corners = (np.indices((side,) * 3).reshape(3, -1).T << (32 - doublings)).astype(np.uint32)
    return tiled._replace(
        position=(tiled.position >> doublings) + corners[copy],
        momentum=tiled.momentum / side,
        ids=tiled.ids * side**3 + copy,
    ), replace(box, size=box.size * side, particle_count=box.particle_count * side**3)


class _LevelCounter:
    """What the mesh solver does on each level, on this rank."""

    NAMES = ("steps", "peers", "messages", "oct_work", "solved_work", "own_solve_work")

    def __init__(self) -> None:
        from nova_mpi.domain import sharing
        from nova_mpi.gravity.mesh import balance
        from nova_mpi.gravity.mesh.solver import MeshSolver
        from nova_mpi.gravity.solver import LEVELS
        from nova_mpi.mesh.tree import Tree

        self._counts, self._planning = np.zeros((LEVELS, len(self.NAMES))), 0.0
        push, plan = MeshSolver.push, sharing._plan

        def counted_push(solver: MeshSolver, step: Any) -> int:
            level, before = solver.tree.levels[step.level], solver.comm.traffic[0]
            steps = push(solver, step)
            work = balance.oct_cost(step.level, solver.base) * len(level.own_live)
            shares = solver.tree.shares.get(step.level)
            solves = (
                (len(shares.slots) + len(shares.vast), len(level.own_live)) if shares else (0, 0)
            )
            messages = solver.comm.traffic[0] - before
            row = 1, len(level.peers), messages, work, *(_SOLVE_COST * octs for octs in solves)
            self._counts[step.level] += row
            return steps

        def timed_plan(*arguments: Any) -> sharing.Plan:
            self._planning -= time.process_time()
            result = plan(*arguments)
            self._planning += time.process_time()
            return result

        MeshSolver.push, sharing._plan = counted_push, timed_plan  # type: ignore[method-assign]
        if (factor := int(os.environ.get("NOVA_MPI_STAND_IN", 1))) > 1:
            Tree.LARGEST_HOSTED //= factor
            balance._SHARING_COST //= factor

    def reset(self) -> None:
        self._counts[:], self._planning = 0, 0.0

    def take(self, solver: Any) -> dict[str, Any]:
        counts = dict(zip(self.NAMES, self._counts.T.tolist(), strict=True))
        is_mesh = self._counts.any()
        work = solver._tally.work if is_mesh else [solver.census().work, *counts["steps"][1:]]
        return {f"{name}_by_level": values for name, values in counts.items()} | {
            "work_by_level": work,
            "first_whole": solver._balancer._whole if is_mesh else 1,
            "level_steps": sum(counts["steps"]),
            "neighbours": (self._counts[:, 1] / np.maximum(self._counts[:, 0], 1)).max(),
            "planning_seconds": self._planning,
        }


def _record(path: Path, step_limit: int, doublings: int) -> None:
    with long_lived():
        comm = join_job()

        from numba.core import event

        from nova_mpi.cli import app as cli
        from nova_mpi.integrator.leapfrog import Leapfrog, StepReport
        from nova_mpi.running import simulation

    if doublings:
        open_start = simulation.open_start

        def open_tiled(*arguments: Any, **keys: Any) -> SimpleNamespace:
            start = open_start(*arguments, **keys)
            particles, box = _tile(start.particles(), start.box, doublings)
            members = {name: getattr(start, name) for name in dir(start) if name[0] != "_"}
            return SimpleNamespace(**members | {"box": box, "particles": [particles].pop})

        simulation.open_start = open_tiled

    steps: list[dict[str, Any]] = []
    levels = _LevelCounter() if step_limit else None
    advance = Leapfrog.advance

    def counters() -> np.ndarray:
        collectives = comm.collectives, comm.all_to_alls, comm.collective_bytes
        return np.array([time.perf_counter(), time.process_time(), *comm.traffic, *collectives])

    def recorded_advance(self: Leapfrog, a_limit: float) -> StepReport:
        if levels:
            levels.reset()
        before = counters()
        report = advance(self, a_limit)
        names = ("seconds", "cpu_seconds", "messages", "bytes")
        names += ("collectives", "all_to_alls", "collective_bytes")
        steps.append(
            report._asdict()
            | dict(zip(names, (counters() - before).tolist(), strict=True))
            | report.seconds
            | {"ended": time.time(), "particles": self.particles.size, "box_size": self.box.size}
        )
        if levels:  # not in a whole run, whose time it would add to
            steps[-1] |= levels.take(self.gravity)
        if len(steps) == step_limit:
            raise _EnoughStepsError
        return report

    Leapfrog.advance = recorded_advance  # type: ignore[method-assign]
    compiling = event.TimingListener()
    with event.install_listener("numba:compile", compiling):
        cli.main()
    mine = {
        "steps": steps,
        "compiled": compiling.done,
        "peak_bytes": _peak_bytes(),
    }
    records = comm.mpi.gather(mine)
    if comm.is_root:
        path.write_text(json.dumps(records, default=float))


def _peak_bytes() -> int:
    """This process's largest resident size."""
    if sys.platform == "linux":  # there, getrusage may give the launcher's size instead
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    _record(Path(sys.argv.pop(1)), int(sys.argv.pop(1)), int(sys.argv.pop(1)))
