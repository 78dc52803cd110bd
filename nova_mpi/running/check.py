"""`nova-mpi check`: every test that a run makes at its start, and what the run will take."""

import os
import shutil

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.gravity.choice import complete_gravity
from nova_mpi.gravity.tree.settings import describe_tree
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.resources import (
    CHECKPOINT_BYTES,
    SNAPSHOT_BYTES,
    Nodes,
    in_bytes,
    memory_held,
    node_memory,
    rank_count,
    run_footprint,
)
from nova_mpi.io import names
from nova_mpi.parallel.backends import choose_fft
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.rule import Rule, make_rule
from nova_mpi.running.marks import find_marks
from nova_mpi.running.peak import Peak, forecast_peak
from nova_mpi.running.replacing import refuse_to_lose_inputs


def check_run(comm: Comm, parameters: Parameters, nodes: Nodes | None = None) -> None:
    """Logs the estimates, or raises what the run would. Collective; writes nothing."""
    parameters = choose_fft(comm, parameters)
    footprint, tree = run_footprint(parameters), parameters.gravity.solver == "tree"
    start = open_start(comm, parameters, footprint, nodes)
    box = start.box
    parameters = complete_gravity(parameters, box)
    start.announce()
    rule = make_rule(parameters)
    rule.adapt(start.finest_spacing / box.size)
    find_marks(start, rule)
    for line in describe_tree(parameters, box) if tree else _resolution(parameters, box, rule):
        log.info(line)
    _report_memory(comm, forecast_peak(parameters, start, rank_count(comm, nodes)), nodes, tree)
    log.info(_ranks(box))
    comm.on_root(lambda: _check_disk(parameters, box))
    start.verify()
    log.info("the parameters and their inputs are valid")


def _ranks(box: Box) -> str:
    """From the efficiencies in docs/scaling.md."""
    thrifty, quick = (max(1, box.particle_count // load) for load in (1 << 20, 1 << 17))
    return (
        f"ranks: up to {thrifty:,} use their cores well, and up to {quick:,} still save much time"
    )


def _report_memory(comm: Comm, peak: Peak, nodes: Nodes | None, tree: bool) -> None:
    more = ", and more on ranks that share a large halo" * tree
    log.info(f"memory: about {in_bytes(peak.total)} over all ranks at the peak{more}")
    uses = ("at the start", "for the refined mesh", "for finding halos")
    parts = [f"{in_bytes(size)} {use}" for size, use in zip(peak, uses, strict=True) if size]
    log.info(f"  {', '.join(parts)}")
    log.info(f"  {_share_of_memory(peak.total, nodes)}")
    held = memory_held(comm, nodes)
    if peak.total > held:
        log.warning(f"the run can start in {in_bytes(held)}, but is likely to outgrow that")


def _share_of_memory(memory: int, nodes: Nodes | None) -> str:
    if nodes is None:
        return f"this node has {in_bytes(node_memory())}"
    share = f"{in_bytes(memory / nodes.number)} for each node, with {nodes.ranks_each} ranks on it"
    if nodes.memory_each:
        return f"{share} and {in_bytes(nodes.memory_each)}"
    return f"{share}; --node-memory tests whether that fits"


def _resolution(parameters: Parameters, box: Box, rule: Rule) -> list[str]:
    mesh = parameters.mesh
    assert mesh.base_level is not None
    cell, finest = (1e3 * box.size / 2**level for level in (mesh.base_level, mesh.max_level))
    spacing = f"mean particle spacing {1e3 * box.mean_spacing:.4g} kpc/h; "
    lines = [
        f"resolution: {'' if parameters.zoom.levels else spacing}"
        f"base mesh {2**mesh.base_level}³, with cells of {cell:.4g} kpc/h"
    ]
    if not rule.refines:
        return [*lines, "refinement: none"]
    overdensity = rule.min_particles(mesh.base_level) * 8**mesh.base_level / box.particle_count
    threshold = f"; a base cell may split at {overdensity:.3g} times the mean density"
    return [
        *lines,
        f"refinement: {rule.describe()}{'' if parameters.zoom.levels else threshold}",
        f"  the finest cells allowed, on level {mesh.max_level}, are {finest:.4g} kpc/h",
    ]


def _check_disk(parameters: Parameters, box: Box) -> None:
    output = parameters.output
    snapshot, checkpoint = (
        box.particle_count * size for size in (SNAPSHOT_BYTES, CHECKPOINT_BYTES)
    )
    count = len(output.scale_factors)
    total = count * snapshot + 3 * checkpoint  # two are kept while a third is written
    place = next(path for path in (output.directory, *output.directory.parents) if path.exists())
    if not place.is_dir() or not os.access(place, os.W_OK):
        raise parameters.error("output.directory", f"{place} is not a directory open to writing")
    free = shutil.disk_usage(place).free
    log.info(
        f"disk: about {in_bytes(total)}, for {count} snapshot{'s' * (count > 1)} of "
        f"{in_bytes(snapshot)} and checkpoints of {in_bytes(checkpoint)}; {in_bytes(free)} are free"
    )
    if total > free:
        log.warning(f"{place} has too little free space for this run")
    earlier = names.list_products(output.directory)
    if output.overwrite:
        refuse_to_lose_inputs(parameters, earlier)
    elif earlier:
        log.warning(f"{output.directory} holds an earlier run, which `run` will not overwrite")
