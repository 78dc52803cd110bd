"""The analysis that a run does by itself. None of it is worth ending the run for."""

import resource
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.resources import node_memory
from nova_mpi.io.names import SUMMARY, catalogue_path, frame_path
from nova_mpi.parallel.attempt import attempt
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters


def write_halos(comm: Comm, snapshot: Path, particles: Particles, box: Box) -> None:
    """Writes the catalogue of the snapshot that these particles have just made. Collective."""

    def find() -> None:
        from nova_mpi.statistics.products import save_halos
        from nova_mpi.statistics.runs import Run

        run = Run(snapshot, comm=comm)
        run.use_particles(particles, box)
        save_halos(run, catalogue_path(snapshot))

    _try(comm, find, catalogue_path(snapshot), f"Try again with `nova-mpi halos {snapshot}`")


def write_summary(comm: Comm, parameters: Parameters, particles: Particles, box: Box) -> None:
    """Draws summary.png in the output directory. Collective."""
    path = parameters.output.directory / SUMMARY

    def draw() -> None:
        from nova_mpi.plots.summary import save_summary

        save_summary(comm, path, particles, box, parameters, path.parent)
        log.info(f"wrote {path}")

    _try(comm, draw, path, f"Try again with `nova-mpi plot summary {path.parent}`")


def write_frame(
    comm: Comm, parameters: Parameters, particles: Particles, box: Box, step: int
) -> bool:
    """Draws a frame of the movie, and returns whether that worked. Collective."""
    path = frame_path(parameters.output.directory, step)

    def draw() -> None:
        from nova_mpi.plots.frames import record_frame

        record_frame(comm, path, particles, box, parameters.movie)

    return _try(comm, draw, path, "This job draws no more frames")


def _try(comm: Comm, work: Callable[[], None], product: Path, advice: str) -> bool:
    with _within_free_memory():
        cause = attempt(comm, work)
    if cause:
        log.warning(f"{product} was not written: {cause}. The run is not affected. {advice}")
    return not cause


@contextmanager
def _within_free_memory() -> Iterator[None]:
    """A rank that asks for more than its node has left gets an error, where Linux would kill it."""
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    own = psutil.Process().memory_info()
    if hasattr(own, "data"):  # on Linux
        free = min(psutil.virtual_memory().available, node_memory() - own.rss)
        given = [limit for limit in limits if limit != resource.RLIM_INFINITY]
        resource.setrlimit(resource.RLIMIT_DATA, (min([own.data + free, *given]), limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)
