"""Boxes with known halos in them. Lengths are in comoving Mpc/h, velocities in peculiar km/s."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.particles import Box, Particles, to_fixed_point
from nova_mpi.halos.finder import find_halos
from nova_mpi.io.catalogue import Catalogue
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial

G = 4.30092e-9  # (km/s)² Mpc / Msun
CRITICAL_DENSITY = 2.77537e11  # h² Msun/Mpc³
OMEGA, H = 0.3, 0.7
MEAN_DENSITY = OMEGA * CRITICAL_DENSITY


def enclosed(x):
    return np.log1p(x) - x / (1 + x)


class NFW(NamedTuple):
    """Out to `extent` times R200c."""

    count: int  # within R200c
    concentration: float
    centre: tuple
    velocity: tuple = (0, 0, 0)
    extent: float = 2.2


class Mock:
    """Holds `total` particles at the mean density: those added, and a uniform rest."""

    def __init__(self, total, size=20.0, a=1.0, seed=0):
        self.box = Box(
            Cosmology(OMEGA, 1 - OMEGA, H), size, a, total, MEAN_DENSITY * size**3 / total
        )
        self.hubble = 100 * np.sqrt(OMEGA / a**3 + 1 - OMEGA)
        self.critical = 3 * self.hubble**2 / (8 * np.pi * G) * a**3  # comoving
        self.rng = np.random.default_rng(seed)
        self.x, self.v = np.empty((0, 3)), np.empty((0, 3))

    def add(self, x, v):
        """Returns the particles' IDs."""
        self.x = np.concatenate((self.x, x))
        self.v = np.concatenate((self.v, np.broadcast_to(v, x.shape)))
        return 1 + np.arange(len(self.x) - len(x), len(self.x))

    def r200c(self, halo):
        return np.cbrt(halo.count * self.box.particle_mass / (4 / 3 * np.pi * 200 * self.critical))

    def mass_within(self, halo, r):
        share = enclosed(halo.concentration * r / self.r200c(halo)) / enclosed(halo.concentration)
        return halo.count * self.box.particle_mass * share

    def true_mass(self, halo, density):
        """Inside the radius at which the halo alone has this mean comoving density."""
        radius = brentq(
            lambda r: self.mass_within(halo, r) / r**3 - 4 / 3 * np.pi * density, 1e-3, 9
        )
        return self.mass_within(halo, radius)

    def add_halo(self, halo, stretch=(1, 1, 1)):
        """Random radii, with the isotropic dispersion that solves Jeans's equation."""
        grid = self.r200c(halo) * np.geomspace(1e-4, halo.extent, 2000)
        mass, a = self.mass_within(halo, grid), self.box.a
        count = round(mass[-1] / self.box.particle_mass)
        r = np.interp(self.rng.random(count), mass / mass[-1], grid)
        direction = self.rng.normal(size=(count, 3))
        x = direction * (r / np.linalg.norm(direction, axis=1))[:, None] * stretch
        density = np.gradient(mass, grid) / grid**2
        weight = cumulative_trapezoid(density * G * mass / grid**2 / a, grid, initial=0)
        sigma = np.sqrt(np.interp(r, grid, (weight[-1] - weight) / density))
        v = self.rng.normal(size=(count, 3)) * sigma[:, None] - self.hubble * a * x
        return self.add(x + halo.centre, v + halo.velocity)

    def particles(self):
        total, size = self.box.particle_count, self.box.size
        self.add(self.rng.random((total - len(self.x), 3)) * size, 0)
        momentum = self.v * self.box.a / (100 * size)
        return Particles.create(to_fixed_point(self.x / size), momentum, 1 + np.arange(total))

    def direct_mass(self, centre, density, weights=None):
        """All particles before the first, from the tenth on, with a lower mean density inside."""
        size = self.box.size
        r = np.linalg.norm((self.x - centre + size / 2) % size - size / 2, axis=1)
        weights = np.ones(len(r)) if weights is None else weights
        mass = np.cumsum(weights[np.argsort(r)], dtype=float) * self.box.particle_mass
        thin = mass < density * 4 / 3 * np.pi * np.sort(r) ** 3
        return mass[8 + thin[9:].argmax()]

    def write(self, path, **options):
        return write_snapshot(serial(), path, self.particles(), self.box, **options)

    def catalogue(self, settings=None, origin=None):
        found = find_halos(serial(), self.particles(), self.box, settings, origin)
        tables = (share.rows for share in found[:3])
        return Catalogue(*tables, found.box, found.settings)


def field(a=0.5, seed=0):
    """Halos on the box's corner and in its middle, which every cut crosses, and a subhalo."""
    mock = Mock(24**3, a=a, seed=seed)
    host = NFW(2500, 6, (10, 10, 10), (200, -100, 50))
    mock.add_halo(host)
    place = (10 + 0.6 * mock.r200c(host), 10, 10)
    mock.add_halo(NFW(250, 15, place, (200, 500, 50), extent=0.7))
    mock.add_halo(NFW(1000, 9, (0.02, 19.99, 0), (-300, 0, 400)))
    for count in (300, 120, 60):
        mock.add_halo(NFW(count, 8, tuple(np.random.default_rng(count).random(3) * 20)))
    return mock
