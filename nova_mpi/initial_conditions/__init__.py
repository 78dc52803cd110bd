"""The particles that a run starts from: read from files, or generated."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nova_mpi.core.particles import Box, Particles
    from nova_mpi.parallel.comm import Comm
    from nova_mpi.parameters import Parameters


def initial_particles(comm: "Comm", parameters: "Parameters") -> "tuple[Particles, Box]":
    """This rank's share of the particles at the start of a run, checked. Collective."""
    # Imported here, so that the spectra and the warm scales can be used without starting MPI.
    from nova_mpi.initial_conditions.resources import RUN
    from nova_mpi.initial_conditions.start import build

    return build(comm, parameters, RUN)


def remake_particles(comm: "Comm", parameters: "Parameters") -> "tuple[Particles, Box]":
    """The same particles, for analysis: nothing is announced or written. Collective."""
    from nova_mpi.initial_conditions.resources import START_ONLY
    from nova_mpi.initial_conditions.start import make_particles, prepare

    start = prepare(comm, parameters, START_ONLY)
    return make_particles(comm, parameters, start), start.box
