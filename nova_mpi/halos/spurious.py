"""Real or spurious: the tests that flag a halo. None of them removes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import from_fixed_point, offsets, to_fixed_point
from nova_mpi.halos.properties import axis_ratios
from nova_mpi.parallel.comm import Comm

# The cuts of Lovell et al. (2014).
MIN_SPHERICITY = 0.165
MIN_LIMIT_RATIO = 0.5
# Near the limit mass, beads are rounder than that: those that fail to recur reach c/a = 0.25.
NEAR_LIMIT_RATIO, MIN_SPHERICITY_NEAR_LIMIT = 2.0, 0.27
# Sheets and filaments stay cold along an axis that has not collapsed, and are far from virial.
MIN_ISOTROPY = 0.3
MIN_AXIS_RATIO = 0.15
VIRIAL_RANGE = (0.5, 2.0)


class Origin(NamedTuple):
    """What is known of where the particles began."""

    # From IDs to fixed-point positions, and whether each is known. Collective.
    locate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    name: str = ""  # of the initial conditions
    limit_mass: float = np.nan  # of Wang & White (2007), in Msun/h


def protohalo_sphericities(
    comm: Comm, origin: Origin, ids: np.ndarray, halos: list[slice]
) -> np.ndarray:
    """c/a of the initial positions of each stretch of `ids`; NaN if unknown. Collective."""
    if origin.locate is None:
        return np.full(len(halos), np.nan)
    position, found = origin.locate(ids)
    if missing := comm.sum(int((~found).sum())):
        raise InputError(
            f"{origin.name}: ParticleIDs: {missing} members of halos are not among them, so these "
            "are not the snapshot's initial conditions"
        )
    return np.array([sphericity(position[members]) for members in halos])


def sphericity(position: np.ndarray) -> float:
    # The mean angle round the box is a centre that no periodic boundary can split.
    sample = from_fixed_point(position[:: 1 + len(position) // 4096])
    angle = np.angle(np.exp(2j * np.pi * sample).sum(axis=0))
    x = offsets(position, to_fixed_point(angle / (2 * np.pi)))
    return float(axis_ratios(x, np.ones(len(x)))[1])


def fails_lovell_cuts(halos: np.ndarray) -> np.ndarray:
    return (halos["sphericity"] < MIN_SPHERICITY) | (halos["limit_ratio"] < MIN_LIMIT_RATIO)


def is_spurious(halos: np.ndarray) -> np.ndarray:
    near_limit = halos["limit_ratio"] < NEAR_LIMIT_RATIO
    return fails_lovell_cuts(halos) | near_limit & (halos["sphericity"] < MIN_SPHERICITY_NEAR_LIMIT)


def flag(halos: np.ndarray, bound: np.ndarray, limit_mass: float) -> None:
    """Sets `limit_ratio`, `spurious` and `caustic`. A test whose input is NaN flags nothing."""
    halos["limit_ratio"] = halos["mass"] / limit_mass
    halos["spurious"] = is_spurious(halos)
    low, high = VIRIAL_RANGE
    relaxed = (low < halos["virial_ratio"]) & (halos["virial_ratio"] < high)
    solid = (halos["isotropy"] > MIN_ISOTROPY) & (halos["axis_ratios"][:, 1] > MIN_AXIS_RATIO)
    halos["caustic"] = ~(bound & relaxed & solid & (halos["mvir"] > 0))
