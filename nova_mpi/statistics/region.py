"""Where a zoom's lightest particles are."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.parallel.comm import Comm

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run

CHUNK = 1 << 16  # particles looked at at a time, which bounds the memory
_UNIT = 2.0**20  # integers have the same sum in any order
# Light particles that fill the box, such as a second species, have a mean phase factor near 0.
_GATHERED = 0.3


class Tiers(NamedTuple):
    """Particles by their mass, in steps of 8: a zoom's levels, the finest first."""

    lightest: float  # in mean particle masses
    number: int

    @classmethod
    def of(cls, comm: Comm, particles: Particles) -> "Tiers":
        """Collective."""
        if particles.equal_masses:
            return cls(1.0, 1)
        lightest = comm.min(float(particles.mass.min(initial=np.inf)))
        heaviest = comm.max(float(particles.mass.max(initial=0)))
        return cls(lightest, 1 + int(cls(lightest, 0).of_each(np.array([[heaviest]]))[0]))

    def of_each(self, mass: np.ndarray) -> np.ndarray:
        """For each row of `Particles.mass`."""
        if not mass.shape[1]:
            return np.zeros(len(mass), int)
        return np.rint(np.log2(mass[:, 0].astype(float) / self.lightest) / 3).astype(int)

    def spacings(self, box: Box) -> np.ndarray:
        """That of each tier's lattice, in Mpc/h."""
        return box.mean_spacing * self.lightest ** (1 / 3) * 2.0 ** np.arange(self.number)


class Region(NamedTuple):
    """In comoving Mpc/h."""

    centre: tuple[float, float, float]
    volume: float  # that which the particles filled at the start
    spacing: float


def fine_region(comm: Comm, particles: Particles, box: Box) -> Region | None:
    """None unless the particles are those of a zoom. Collective."""
    tiers = Tiers.of(comm, particles)
    if tiers.number == 1:
        return None
    sums = np.zeros(7, np.int64)
    for start in range(0, particles.size, CHUNK):
        chunk = particles.select(slice(start, start + CHUNK))
        phase = 2 * np.pi * from_fixed_point(chunk.position[tiers.of_each(chunk.mass) == 0])
        terms = np.column_stack((np.cos(phase), np.sin(phase), np.ones(len(phase))))
        sums += np.rint(_UNIT * terms).astype(np.int64).sum(axis=0)
    sums = comm.sum(sums) / _UNIT
    count, spacing = float(sums[6]), float(tiers.spacings(box)[0])
    mean = (sums[:3] + 1j * sums[3:6]) / count
    if np.abs(mean).max() < _GATHERED:
        return None
    x, y, z = (np.angle(mean) / (2 * np.pi) % 1 * box.size).tolist()
    return Region((x, y, z), count * spacing**3, spacing)


class Sample(NamedTuple):
    """The part of a run in which its halos can be trusted: the box, or a zoom's fine region."""

    volume: float  # (Mpc/h)³
    spacing: float  # Mpc/h
    groups: np.ndarray  # whether each row of the catalogue belongs
    halos: np.ndarray


def sample_of(run: "Run") -> Sample:
    """In a zoom, the halos with no heavy particle within R200c. Collective."""
    catalogue, box = run.catalogue, run.box
    groups, halos = catalogue.groups, catalogue.halos
    # A catalogue of equal masses is drawn without its snapshot, which may be large or gone.
    uniform = np.allclose(groups["mass"], groups["size"] * box.particle_mass, rtol=1e-4)
    region = None if uniform or not run.has_snapshot else fine_region(run.comm, *run.contents)
    if region is None:
        everything = np.ones(len(groups), bool), np.ones(len(halos), bool)
        return Sample(box.size**3, box.mean_spacing, *everything)
    clean = (~(rows["contamination"] > 0) for rows in (groups, halos))
    return Sample(region.volume, region.spacing, *clean)
