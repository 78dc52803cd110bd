"""Spherical overdensity from all particles, and which halos lie inside others."""

import numpy as np

from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.halos.distributed import SphereSearch, segments
from nova_mpi.halos.properties import measure_spheres, overdensities, radius_of
from nova_mpi.io.arrays import masses
from nova_mpi.parallel.comm import Comm

_BATCH = 1 << 19  # members of the halos that are measured at once, which bounds the memory
# A sphere that holds more than this, in bound masses, measures a neighbour and not the halo.
MAX_SPHERE_MASS = 2.0


def measure_overdensities(
    comm: Comm, halos: np.ndarray, index: np.ndarray, particles: Particles, box: Box
) -> None:
    """Sets `host`, and replaces the members' own spherical masses for halos that have none.

    A sphere about a subhalo would take in its host, so subhalos keep their own, as do small
    halos in the outskirts of large ones. `index` is each row's place in the catalogue, or −1 for
    a row that is not bound and cannot host. Collective.
    """
    matter, mass = SphereSearch(comm, particles.position), masses(particles, box)
    peaks = SphereSearch(comm, to_fixed_point(halos["position"] / box.size))
    # From the members alone at first, so that most subhalos are known before any search.
    spheres, measured = halos.copy(), np.zeros(len(halos), bool)
    while True:
        host = _hosts(peaks, spheres, index, box, may_host=index >= 0)
        host = _hosts(peaks, spheres, index, box, may_host=(index >= 0) & (host < 0))
        due = np.flatnonzero((host < 0) & ~measured)
        if not comm.any(len(due) > 0):
            break
        batch = np.cumsum(halos["size"][due]) // _BATCH
        for rows in segments(batch, comm.max(batch.max(initial=0)) + 1):
            _grow_spheres(matter, mass, spheres, due[rows], box)
        swamped = due[spheres["m200m"][due] > MAX_SPHERE_MASS * halos["mass"][due]]
        spheres[swamped], measured[due] = halos[swamped], True
    halos[host < 0] = spheres[host < 0]
    halos["host"] = host


def _grow_spheres(
    matter: SphereSearch, mass: np.ndarray, halos: np.ndarray, rows: np.ndarray, box: Box
) -> None:
    densities = overdensities(box)
    reach = 1.3 * radius_of(halos["mass"][rows], min(densities.values()))
    while matter.comm.any(len(rows) > 0):
        centres = to_fixed_point(halos["position"][rows] / box.size)
        sphere, r, m = matter(centres, reach / box.size, mass)
        done = [
            measure_spheres(halos[row], r[part] * box.size, m[part], radius, densities)
            for row, radius, part in zip(rows, reach, segments(sphere, len(rows)), strict=True)
        ]
        again = ~np.array(done, bool)
        rows, reach = rows[again], 1.5 * reach[again]


def _hosts(
    peaks: SphereSearch, halos: np.ndarray, index: np.ndarray, box: Box, may_host: np.ndarray
) -> np.ndarray:
    """For each halo, the largest of the larger ones that hold its centre, or −1."""
    comm, rows = peaks.comm, np.flatnonzero(may_host)
    radius = np.maximum(halos["r200m"], halos["rvir"])[rows] / box.size
    here = np.full(len(halos), comm.rank), np.arange(len(halos))
    sphere, _, rank, guest = peaks(peaks.position[rows], radius, *here)
    guest, host, size = comm.route(rank, guest, index[rows][sphere], halos["size"][rows][sphere])
    own_size = np.where(index >= 0, halos["size"], 0)[guest]
    larger = (size > own_size) | ((size == own_size) & (host < index[guest]))
    guest, host, size = guest[larger], host[larger], size[larger]
    order = np.lexsort((host, -size, guest))
    guests, first = np.unique(guest[order], return_index=True)
    result = np.full(len(halos), -1)
    result[guests] = host[order][first]
    return result
