"""A whole snapshot as numpy arrays in physical units, without MPI."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nova_mpi.core.particles import Box, Particles, from_fixed_point, weights
from nova_mpi.io.reading import read_particles
from nova_mpi.parameters.overrides import reading_parameters


@dataclass(frozen=True)
class Snapshot:
    """Rows are in order of ID."""

    position: np.ndarray  # (n, 3) comoving Mpc/h
    velocity: np.ndarray  # (n, 3) peculiar km/s
    mass: np.ndarray  # Msun/h
    ids: np.ndarray
    level: np.ndarray  # of the mesh that gave the force; 0 if the file does not say
    box: Box

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """Where these particles are, as in `position[rows(catalogue.members(0))]`."""
        ids = np.asarray(ids, np.uint64)
        rows = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
        if (absent := self.ids[rows] != ids).any():
            raise KeyError(f"the snapshot has no particle with the ID {ids[absent][0]}")
        return rows


def masses(particles: Particles, box: Box) -> np.ndarray:
    """Of each particle, in Msun/h."""
    return weights(particles.mass) * box.particle_mass


def load_snapshot(path: str | Path, overrides: Sequence[str] = ()) -> Snapshot:
    """Reads all pieces of a snapshot, in any format that a run can start from.

    Each of `overrides` is `section.key=value`, for what another code's header leaves open.
    """
    particles, box = read_particles(None, path, reading_parameters(Path(path), overrides))
    particles = particles.select(np.argsort(particles.ids))
    return Snapshot(
        from_fixed_point(particles.position) * box.size,
        particles.momentum * np.float32(box.velocity_unit),
        masses(particles, box),
        particles.ids,
        particles.level,
        box,
    )
