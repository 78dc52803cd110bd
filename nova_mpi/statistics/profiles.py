"""Spherical density profiles, and the radius inside which they cannot be trusted."""

from typing import NamedTuple

import numpy as np

from nova_mpi.core.particles import Box, Particles, offsets, to_fixed_point
from nova_mpi.io.arrays import masses
from nova_mpi.parallel.comm import Comm

_CENTRAL = 32  # particles whose mesh level sets the force resolution


class Profile(NamedTuple):
    """In comoving Mpc/h and Msun/h. Entry i is for the shell from `edges[i]` to `edges[i + 1]`."""

    edges: np.ndarray
    particles: np.ndarray  # how many
    density: np.ndarray  # over the mean matter density
    enclosed: np.ndarray  # all the mass inside the shell's outer edge
    limit: float  # the resolution limit

    @property
    def radius(self) -> np.ndarray:
        return np.sqrt(self.edges[1:] * self.edges[:-1])


def shell_edges(virial_radius: float, spacing: float, box: Box) -> np.ndarray:
    """Radii that suit a halo whose particles began `spacing` apart."""
    return np.geomspace(spacing / 50, min(2 * max(virial_radius, 0.3 * spacing), box.size / 2), 22)


def density_profile(
    comm: Comm, particles: Particles, box: Box, centre: np.ndarray, edges: np.ndarray
) -> Profile:
    """Of all particles about `centre`. Collective.

    The limit is two of the central cells or, if larger, the radius inside which two-body
    relaxation takes under 0.6 of the age of the universe (Power et al. 2003).
    """
    origin = to_fixed_point(np.asarray(centre) / box.size)
    r = np.linalg.norm(offsets(particles.position, origin), axis=1) * box.size
    near = particles.select(r <= edges[-1])
    parts = comm.allgather((r[r <= edges[-1]], masses(near, box), near.level))
    r, mass, level = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((mass, r))
    r, enclosed = r[order], np.cumsum(mass[order])
    inside = np.searchsorted(r, edges, "right")
    at_edges = np.append(0, enclosed)[inside]
    density = np.diff(at_edges) / np.diff(4 / 3 * np.pi * edges**3) / box.cosmology.mean_density

    n = np.arange(3, len(r) + 1)
    critical = box.cosmology.mean_density / box.cosmology.omega_matter_at(box.a)
    rarity = 4 / 3 * np.pi * r[2:] ** 3 * critical / enclosed[2:]
    relaxed = r[2:][np.sqrt(200 * rarity) / 8 * n / np.log(n) < 0.6]
    deepest = np.median(level[order[:_CENTRAL]]) if len(r) else 0
    limit = max(relaxed.max(initial=0), 2 * box.size / 2**deepest if deepest else 0)
    return Profile(edges, np.diff(inside), density, at_edges[1:], float(limit))
