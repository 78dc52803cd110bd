"""Counts of halos by mass, with Poisson errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from nova_mpi.core.errors import InputError
from nova_mpi.io.catalogue import Catalogue


class Counts(NamedTuple):
    """Number densities in (h/Mpc)³, with the exact 68% Poisson interval."""

    mass: np.ndarray  # Msun/h
    halos: np.ndarray  # how many
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


DEFINITIONS = ("200m", "200c", "vir", "bound", "fof")


def mass_function(
    catalogue: Catalogue,
    edges: np.ndarray | None = None,
    definition: str = "200m",
    flagged: bool = True,
) -> Counts:
    """dn/dlog10 M between the masses `edges` [Msun/h] or, with none, n(≥ M) at each halo's mass.

    `definition` and `flagged` choose the halos, as for `halo_masses`.
    """
    masses = halo_masses(catalogue, definition, flagged)
    if edges is None:
        return cumulative(masses, catalogue.box.size)
    edges = np.asarray(edges, float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges, prepend=0) > 0).all():
        raise InputError("edges: must be two or more masses, positive and increasing")
    return differential(masses, catalogue.box.size, edges)


def halo_masses(catalogue: Catalogue, definition: str = "200m", flagged: bool = True) -> np.ndarray:
    """Of the halos that are not subhalos: `200m`, `200c`, `vir` or `bound`; or of groups: `fof`.

    Without `flagged`, those flagged as spurious or caustic are left out.
    """
    if definition not in DEFINITIONS:
        raise InputError(f"definition: {definition!r} is not one of {', '.join(DEFINITIONS)}")
    rows = catalogue.groups if definition == "fof" else catalogue.halos[catalogue.halos["host"] < 0]
    mass = rows["mass" if definition in ("fof", "bound") else "m" + definition]
    return mass[(mass > 0) & (flagged | ~(rows["spurious"] | rows["caustic"]))]


def cumulative(masses: np.ndarray, box_size: float, at: np.ndarray | None = None) -> Counts:
    """n(≥ M) at the masses `at`; by default, at each halo's."""
    at = np.unique(masses) if at is None else np.asarray(at, float)
    return _counts(at, len(masses) - np.searchsorted(np.sort(masses), at), box_size**3)


def differential(masses: np.ndarray, box_size: float, edges: np.ndarray) -> Counts:
    """dn/dlog10 M between the masses `edges`."""
    volume = box_size**3 * np.diff(np.log10(edges))
    return _counts(np.sqrt(edges[1:] * edges[:-1]), np.histogram(masses, edges)[0], volume)


def _counts(mass: np.ndarray, count: np.ndarray, volume: np.ndarray | float) -> Counts:
    low = np.where(count > 0, gammaincinv(np.maximum(count, 1), 0.158655), 0)
    high = gammaincinv(count + 1, 0.841345)
    return Counts(mass, count, count / volume, low / volume, high / volume)
