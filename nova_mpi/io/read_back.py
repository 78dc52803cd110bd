"""A run's own particles as their snapshot would give them, at the price of no copy."""

from collections.abc import Callable
from math import sqrt
from pathlib import Path

import numpy as np

from nova_mpi.core import units
from nova_mpi.core.particles import Box, Particles
from nova_mpi.io.conventions import Interpreter
from nova_mpi.io.formats import scan
from nova_mpi.io.reading import read_masses
from nova_mpi.parallel.comm import Comm

Rounding = Callable[[np.ndarray], np.ndarray]


def as_read_back(
    comm: Comm, snapshot: Path, particles: Particles, box: Box
) -> tuple[Particles, Box, Rounding]:
    """The particles and box that were written as `snapshot`, rounded as in it. Collective.

    Positions and IDs lose nothing. Momenta are left to the function, to round a few at a time.
    """
    source = comm.on_root(lambda: scan(snapshot))
    mass, mean = read_masses(comm, source)
    read = Interpreter(source, None).conventions(mean)
    mass = np.empty((particles.size, mass.shape[1]), np.float32)
    if mean and mass.size:
        mass[:] = particles.mass.astype(np.float64) * (box.particle_mass / units.GADGET_MASS)
        mass[:] = mass.astype(np.float64) / mean

    def rounded(momentum: np.ndarray) -> np.ndarray:
        stored = (momentum.astype(np.float64) * (box.velocity_unit / sqrt(box.a))).astype("f4")
        return (stored.astype(np.float64) * (read.velocity / read.box.velocity_unit)).astype("f4")

    return particles._replace(mass=mass), read.box, rounded
