"""`nova-mpi compile`: filling the kernel cache with tiny runs, so that a job need not wait."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np

from nova_mpi.compiled.cache_directory import create
from nova_mpi.compiled.jit import cache_directories
from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.gravity import Gravity
from nova_mpi.parameters.overrides import validate
from nova_mpi.parameters.schema import Refinement
from nova_mpi.running.simulation import run

# Small, but with halos, several levels and steps of each kind.
_TINY_RUN = {
    "cosmology.omega_matter": 0.3,
    "cosmology.h": 0.7,
    "initial_conditions.kind": "gaussian",
    "initial_conditions.particles_per_side": 16,
    "initial_conditions.box_size": 8.0,
    "initial_conditions.a_start": 0.1,
    "initial_conditions.power_spectrum": "power.txt",
    "output.halos": True,
    "output.overwrite": True,
}


def compile_kernels(comm: Comm, parameters: Parameters | None) -> None:
    """Those that a run with these `parameters` needs, or else those of any run. Collective."""
    place = comm.on_root(_writable_cache)
    if comm.size == 1:
        log.warning("kernels that pass messages are compiled only on two ranks or more")
    with _scratch(comm, place) as directory:
        for choice in _choices(parameters):
            log.info("compiling for {} = {}".format(*next(iter(choice.items()))))
            with _quietly(), _with_vast_islands():
                run(validate({}, _TINY_RUN | choice, "a tiny run", {}, directory))
    log.info(f"the kernels for this type of CPU are in {place}")


def _choices(parameters: Parameters | None) -> list[dict[str, Any]]:
    """The keys of each tiny run. The first tells it from the others."""
    rules = get_args(Refinement.model_fields["rule"].annotation)
    softenings = get_args(Gravity.model_fields["softening"].annotation)
    if parameters and parameters.gravity.solver == "tree":
        rules, softenings = (), (parameters.gravity.softening,)
    elif parameters:
        rules, softenings = (parameters.refinement.rule,), ()
    mesh = {"mesh.max_level": 6, "refinement.min_particles": 8.0}
    return [
        *({"refinement.rule": rule} | mesh for rule in rules),
        *({"gravity.softening": kind, "gravity.solver": "tree"} for kind in softenings),
    ]


def _writable_cache() -> Path:
    for directory in cache_directories():
        try:
            create(directory)
        except OSError:
            continue
        if os.access(directory, os.W_OK):
            return directory
    raise NovaError(f"{directory.parent}: cannot keep kernels here. Set NOVA_MPI_CACHE")


@contextmanager
def _scratch(comm: Comm, cache: Path) -> Iterator[Path]:
    """In the cache, since every rank must see it."""

    def make() -> Path:
        directory = Path(tempfile.mkdtemp(dir=cache))
        k = np.geomspace(1e-4, 1e3, 200)
        power = 3.6e6 * k / (1 + (k / 0.03) ** 3.3)  # σ8 is 0.8
        np.savetxt(directory / "power.txt", np.column_stack([k, power]))
        return directory

    directory = comm.on_root(make)
    try:
        yield directory
    finally:
        if comm.is_root:
            shutil.rmtree(directory, ignore_errors=True)


@contextmanager
def _with_vast_islands() -> Iterator[None]:
    """So that a tiny run also takes the way of a large one's largest islands."""
    usual, Tree.LARGEST_HOSTED = Tree.LARGEST_HOSTED, 32
    try:
        yield
    finally:
        Tree.LARGEST_HOSTED = usual


@contextmanager
def _quietly() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)
