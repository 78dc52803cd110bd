"""Warm dark matter: a thermal relic's transfer function, and the scales that it sets.

Masses of relics are in keV, wavenumbers in h/Mpc, lengths in Mpc/h and halo masses in Msun/h.
All matter counts as warm, and halo masses use the mean matter density.
"""

from math import pi
from typing import NamedTuple

import numpy as np

from nova_mpi.core.cosmology import Cosmology

NU = 1.2


class WarmScales(NamedTuple):
    free_streaming_length: float
    free_streaming_mass: float


def warm_transfer(k: np.ndarray, wdm_mass: float, cosmology: Cosmology) -> np.ndarray:
    """√(P_warm / P_cold), from Bode, Ostriker & Turok (2001), for g = 1.5 degrees of freedom."""
    alpha = 0.048 * (cosmology.omega_matter / 0.4) ** 0.15 * (cosmology.h / 0.65) ** 1.3
    return (1 + (alpha * wdm_mass**-1.15 * k) ** (2 * NU)) ** (-5 / NU)


def warm_scales(wdm_mass: float, cosmology: Cosmology) -> WarmScales:
    """λ_fs and M_fs, by the fit that the NovA paper quotes."""
    length = 0.049 * wdm_mass**-1.11 * (cosmology.omega_matter / 0.25) ** 0.11
    length *= (cosmology.h / 0.7) ** 1.22
    mass = 4 * pi / 3 * cosmology.mean_density * (length / 2) ** 3
    return WarmScales(length, mass)


def spurious_halo_mass(k: np.ndarray, power: np.ndarray, density: float, spacing: float) -> float:
    """Wang & White (2007): filaments break into false halos below 10.1 ρ d / k_peak².

    k_peak is where k³ P is largest, for the warm `power`; d is the mean particle `spacing`.
    """
    return float(10.1 * density * spacing / k[np.argmax(k**3 * power)] ** 2)
