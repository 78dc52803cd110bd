"""One rank's particles, and the box that they fill."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.units import HUBBLE

POSITION_BITS = 32


class Particles(NamedTuple):
    """Columns of equal length. The order of the rows never affects a result."""

    position: np.ndarray  # (n, 3) uint32: the box is 2³² long, so positions wrap by themselves
    momentum: np.ndarray  # (n, 3) float32: a² dx/dt, in boxes times H0
    ids: np.ndarray  # (n,) uint64
    mass: np.ndarray  # (n, 1) float32 in units of `Box.particle_mass`; (n, 0) if all are equal
    level: np.ndarray  # (n,) uint8: the mesh level whose force the particle last felt
    marks: np.ndarray  # (n, `Rule.marks`) uint8: what the refinement rule knows of the particle
    carried: np.ndarray  # (n, k) float32: what the gravity solver keeps from step to step

    @classmethod
    def create(
        cls,
        position: np.ndarray,
        momentum: np.ndarray,
        ids: np.ndarray,
        mass: np.ndarray | None = None,
    ) -> Self:
        """Columns in code units; those that already have the right type are not copied."""
        n = len(ids)
        return cls(
            np.ascontiguousarray(position, np.uint32),
            np.ascontiguousarray(momentum, np.float32),
            np.ascontiguousarray(ids, np.uint64),
            np.empty((n, 0), np.float32)
            if mass is None
            else np.ascontiguousarray(mass, np.float32).reshape(n, 1),
            np.zeros(n, np.uint8),
            np.empty((n, 0), np.uint8),
            np.empty((n, 0), np.float32),
        )

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def equal_masses(self) -> bool:
        return self.mass.shape[1] == 0

    def select(self, rows: slice | np.ndarray) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # faster than indexing
            return type(self)(*(column.take(rows, 0) for column in self))
        return type(self)(*(column[rows] for column in self))


@dataclass(frozen=True)
class Box:
    """What all ranks know about a set of particles, and what turns code units into physical."""

    cosmology: Cosmology
    size: float  # comoving Mpc/h
    a: float
    particle_count: int  # over all ranks
    particle_mass: float  # the mean, in Msun/h

    @property
    def velocity_unit(self) -> float:
        """The peculiar velocity a dx/dt, in km/s, of a unit of `Particles.momentum`."""
        return HUBBLE * self.size / self.a

    @property
    def mean_spacing(self) -> float:
        """In comoving Mpc/h."""
        return float(self.size / self.particle_count ** (1 / 3))


def to_fixed_point(x: np.ndarray) -> np.ndarray:
    """Positions in boxes, inside the box or not, as wrapped `Particles.position`."""
    fraction = np.asarray(x, np.float64) - np.floor(x)
    return np.rint(fraction * 2.0**POSITION_BITS).astype(np.int64).astype(np.uint32)


def from_fixed_point(position: np.ndarray) -> np.ndarray:
    """`Particles.position` in boxes, in [0, 1)."""
    return position * 2.0**-POSITION_BITS


def offsets(position: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The shortest periodic vectors, in boxes, from a fixed-point `origin` to each position."""
    return from_fixed_point((position - origin).view(np.int32))


def weights(mass: np.ndarray) -> np.ndarray:
    """Rows of `Particles.mass` as numbers in double precision, even where all are equal."""
    return mass[:, 0].astype(np.float64) if mass.shape[1] else np.ones(len(mass))
