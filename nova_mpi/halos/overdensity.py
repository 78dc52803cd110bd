"""Spherical overdensity from all particles, and which halos lie inside others."""

from collections.abc import Iterator
from functools import partial
from math import pi, sqrt

import numpy as np

from nova_mpi.core.particles import Box, Particles, to_fixed_point, weights
from nova_mpi.halos.properties import (
    concentration,
    mass_at_density,
    overdensities,
    radius_of,
)
from nova_mpi.halos.segments import segments
from nova_mpi.halos.spheres import SphereSearch
from nova_mpi.parallel.comm import Comm

BATCH = 1 << 18  # particles in the spheres that a rank measures at a time
# A sphere that may hold more particles than this comes back as thin shells, to bound the memory.
MOST_LISTED, SHELLS = 1 << 17, 1 << 13
# Beyond R200c, a sphere that multiplies the halo's mass by more than this measures a neighbour.
MAX_SPHERE_MASS = 2.0
_SAME_MASS = 1 + 1e-4  # files round the masses of one kind of particle


class Matter:
    """All ranks' particles, asked about by spheres in comoving Mpc/h. Each method is collective.

    Masses are summed in `Particles.mass`'s unit. Those are single precision, so that their sums
    in double precision are exact, in any order, up to 2²⁹ of the lightest.
    """

    def __init__(self, comm: Comm, particles: Particles, box: Box) -> None:
        self.comm, self.box, self._particles = comm, box, particles
        self._search = SphereSearch(comm, particles.position)
        least = 1.0 if particles.equal_masses else particles.mass.min(initial=np.inf)
        self._lightest = comm.min(float(least))

    def profiles(
        self, centres: np.ndarray, radii: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each sphere, increasing radii and the mass at each. Use up the iterator."""
        box = self.box
        mass = 4 / 3 * pi * radii**3 * min(overdensities(box).values())
        expected = mass / (self._lightest * box.particle_mass)
        width = np.where(expected > MOST_LISTED, radii / box.size / SHELLS, 0)
        batch = np.cumsum(np.minimum(expected, MOST_LISTED)).astype(np.int64) // BATCH
        for rows in segments(batch, self.comm.max(batch.max(initial=0)) + 1):
            sphere, r, m = self._search(
                to_fixed_point(centres[rows] / box.size),
                radii[rows] / box.size,
                self._shells,
                width[rows],
            )
            for part in segments(sphere, rows.stop - rows.start):
                distinct, shell = np.unique(r[part], return_inverse=True)
                yield distinct * box.size, np.bincount(shell, m[part]) * box.particle_mass

    def contamination(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The share of each sphere's mass that is not in the lightest particles."""
        if self._particles.equal_masses:
            return np.zeros(len(radii))

        def weigh(sphere: np.ndarray, row: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
            mass, (sphere, part) = (
                weights(self._particles.mass[row]),
                np.unique(sphere, return_inverse=True),
            )
            heavy = mass * (mass > _SAME_MASS * self._lightest)
            return [sphere, *(np.bincount(part, m).astype(float) for m in (heavy, mass))]

        size = self.box.size
        sphere, *masses = self._search(to_fixed_point(centres / size), radii / size, weigh)
        heavy, whole = (np.bincount(sphere, m, len(radii)) for m in masses)
        return heavy / whole

    def _shells(
        self, sphere: np.ndarray, row: np.ndarray, r: np.ndarray, width: np.ndarray
    ) -> list[np.ndarray]:
        mass, merged = weights(self._particles.mass[row]), width[sphere] > 0
        if not merged.any():
            return [sphere, r, mass]
        shell = np.ceil(r[merged] / width[sphere[merged]]).astype(np.int64)
        keys, key = np.unique(sphere[merged] * (2 * SHELLS) + shell, return_inverse=True)
        owner, shell = np.divmod(keys, 2 * SHELLS)
        shells = owner, shell * width[owner], np.bincount(key, mass[merged])
        return [np.append(a[~merged], b) for a, b in zip((sphere, r, mass), shells, strict=True)]


def measure_overdensities(
    comm: Comm, halos: np.ndarray, index: np.ndarray, particles: Particles, box: Box
) -> None:
    """Sets `host` and `contamination`, and measures the hosts' spheres from all particles.

    A sphere about a subhalo would take in its host, so subhalos keep the spherical masses of
    their own members. `index` is each row's place in the catalogue, or −1 for a row that is not
    bound and cannot host. Collective.
    """
    matter = Matter(comm, particles, box)
    peaks = SphereSearch(comm, to_fixed_point(halos["position"] / box.size))
    # From the members alone at first, so that most subhalos are known before any search.
    spheres, measured = halos.copy(), np.zeros(len(halos), bool)
    hosts = partial(_hosts, peaks, spheres, index, box)
    while True:
        host = hosts(may_host=index >= 0)
        host = hosts(may_host=(index >= 0) & (host < 0))
        due = np.flatnonzero((host < 0) & ~measured)
        if not comm.any(len(due) > 0):
            break
        _grow_spheres(matter, spheres, due)
        measured[due] = True
    halos[host < 0] = spheres[host < 0]
    halos["host"] = host
    stand_in = radius_of(halos["mass"], overdensities(box)["200c"])
    radii = np.where(halos["r200c"] > 0, halos["r200c"], stand_in)
    halos["contamination"] = matter.contamination(halos["position"], radii)


def _grow_spheres(matter: Matter, halos: np.ndarray, rows: np.ndarray) -> None:
    densities = overdensities(matter.box)
    reach = 1.3 * radius_of(halos["mass"][rows], min(densities.values()))
    while matter.comm.any(len(rows) > 0):
        whole = reach > sqrt(3) / 2 * matter.box.size
        profiles = matter.profiles(halos["position"][rows], reach)
        done = [
            _measure_host(halos[rows[i]], r, mass, whole[i], densities)
            for i, (r, mass) in enumerate(profiles)
        ]
        again = ~np.array(done, bool)
        rows, reach = rows[again], 1.5 * reach[again]


def _measure_host(
    row: np.void, r: np.ndarray, mass: np.ndarray, whole: bool, densities: dict[str, float]
) -> bool:
    """Replaces the members' own spherical columns. False if the profile is too short to tell."""
    enclosed = np.cumsum(mass)
    found = {name: mass_at_density(r, enclosed, densities[name], whole) for name in densities}
    if np.isinf(found["200c"]):
        return False
    limit, inner = MAX_SPHERE_MASS * max(row["mass"], found["200c"]), 0.0
    if np.isinf(list(found.values())).any() and enclosed[-1] <= limit:
        return False
    for name in sorted(densities, key=lambda name: -densities[name]):
        inner = found[name] if found[name] <= limit else max(row["m" + name], inner)
        row["m" + name], row["r" + name] = inner, radius_of(inner, densities[name])
    row["concentration"] = concentration(r, enclosed, row["r200c"])
    return True


def _hosts(
    peaks: SphereSearch, halos: np.ndarray, index: np.ndarray, box: Box, may_host: np.ndarray
) -> np.ndarray:
    """For each halo, the heaviest of the heavier ones that hold its centre, or −1."""
    comm, rows = peaks.comm, np.flatnonzero(may_host)
    radius = np.maximum(halos["r200m"], halos["rvir"])[rows] / box.size

    def name(sphere: np.ndarray, guest: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [sphere, np.full(len(guest), comm.rank), guest]

    sphere, rank, guest = peaks(peaks.curve.position[rows], radius, name)
    guest, host, mass = comm.route(rank, guest, index[rows][sphere], halos["mass"][rows][sphere])
    own_mass = np.where(index >= 0, halos["mass"], 0)[guest]
    heavier = (mass > own_mass) | ((mass == own_mass) & (host < index[guest]))
    guest, host, mass = guest[heavier], host[heavier], mass[heavier]
    order = np.lexsort((host, -mass, guest))
    guests, first = np.unique(guest[order], return_index=True)
    result = np.full(len(halos), -1)
    result[guests] = host[order][first]
    return result
