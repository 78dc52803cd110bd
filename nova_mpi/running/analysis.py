"""The analysis that a run does by itself. Both functions are collective."""

from pathlib import Path

from nova_mpi.core.particles import Box, Particles
from nova_mpi.io.names import SUMMARY, catalogue_path
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters


def write_halos(comm: Comm, snapshot_path: Path) -> Path:
    """Writes the catalogue of a snapshot that has just been written."""
    from nova_mpi.statistics.products import save_halos
    from nova_mpi.statistics.runs import Run

    # Read back, not taken from memory: the file's velocities are rounded, and the catalogue
    # should have the same bits as one that `nova-mpi halos` makes later.
    save_halos(Run(snapshot_path, comm=comm), catalogue_path(snapshot_path))
    return catalogue_path(snapshot_path)


def write_summary(comm: Comm, parameters: Parameters, particles: Particles, box: Box) -> Path:
    """Draws summary.png in the output directory."""
    from nova_mpi.plots.summary import save_summary

    path = parameters.output.directory / SUMMARY
    save_summary(comm, path, particles, box, parameters, path.parent)
    return path
