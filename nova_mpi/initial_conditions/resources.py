"""What a run will take of memory and disk, and whether this job has that much."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import psutil

from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters


class Footprint(NamedTuple):
    """Peak bytes."""

    per_particle: int
    per_base_cell: int
    per_rank: int


RANKS_PER_NODE = 128  # as in the templates of jobs/
_LARGE_NODE = 2e12  # bytes; few nodes have more


class Nodes(NamedTuple):
    """Those of a job that is being planned. They need not be like this machine."""

    number: int
    ranks_each: int = RANKS_PER_NODE
    memory_each: float | None = None  # bytes, if known


# Refined levels come on top of a run's, and grow as structure forms.
RUN = Footprint(per_particle=45, per_base_cell=38, per_rank=200 << 20)
TREE_RUN = Footprint(per_particle=170, per_base_cell=20, per_rank=200 << 20)
START_ONLY = Footprint(per_particle=50, per_base_cell=0, per_rank=100 << 20)
SNAPSHOT_BYTES, CHECKPOINT_BYTES = 45, 60  # for each particle; the second with a late mesh


def run_footprint(parameters: Parameters) -> Footprint:
    return TREE_RUN if parameters.gravity.solver == "tree" else RUN


def in_bytes(count: float) -> str:
    power = min(5, max(1, (len(str(int(count))) - 1) // 3))
    return f"{count / 1000**power:.3g} {' kMGTP'[power]}B"


def rank_count(comm: Comm, nodes: Nodes | None) -> int:
    return nodes.number * nodes.ranks_each if nodes else comm.size


def memory_needed(parameters: Parameters, count: int, ranks: int, footprint: Footprint) -> int:
    """Bytes over all ranks, for `count` particles."""
    level = parameters.mesh.base_level
    cells = count * 8 ** max(0, parameters.mesh.extra_levels) if level is None else 8**level
    per_particle, per_base_cell, per_rank = footprint
    return count * per_particle + cells * per_base_cell + ranks * per_rank


def node_memory() -> int:
    """This machine's memory, or the limit that a batch system or container sets, in bytes."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            leaf = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", controllers, level, leaf).read_text()))
    return min(limits)


def memory_held(comm: Comm, nodes: Nodes | None) -> float:
    """The bytes of the job's nodes, or of `nodes`. Collective."""
    if nodes:
        return nodes.number * (nodes.memory_each or _LARGE_NODE)
    # Ranks take equal shares, so the fullest node decides.
    return float(comm.min(node_memory() * comm.size // comm.ranks_on_node))


def require_memory(
    comm: Comm, parameters: Parameters, count: int, footprint: Footprint, nodes: Nodes | None = None
) -> None:
    """Refuses what cannot fit on the job's nodes, or on `nodes`. Collective."""
    needed = memory_needed(parameters, count, rank_count(comm, nodes), footprint)
    start, level = parameters.initial_conditions, parameters.mesh.base_level
    key = f"initial_conditions.{'path' if start.kind == 'file' else 'particles_per_side'}"
    what = f"{count:,} particles"
    if level and footprint.per_base_cell * 8**level > footprint.per_particle * count:
        key, what = "mesh.base_level", f"{what} on a {2**level}³ mesh"
    require_bytes(comm, parameters, needed, key, what, nodes)


def require_bytes(
    comm: Comm, parameters: Parameters, needed: int, key: str, what: str, nodes: Nodes | None
) -> None:
    """As `require_memory`, for `what` the `key` asks for."""
    if needed <= (held := memory_held(comm, nodes)):
        return
    number = nodes.number if nodes else round(comm.sum(1 / comm.ranks_on_node))
    doubt = " at the very most" if nodes and not nodes.memory_each else ""
    raise parameters.error(
        key,
        f"{what} need about {in_bytes(needed)} of memory, but "
        f"{'one node has' if number == 1 else f'{number} nodes have'} {in_bytes(held)}{doubt}. "
        "Use more nodes (`nova-mpi check --nodes N --node-memory GB` tries that), or a smaller run",
    )
