"""What linear theory expects of a run. Lengths are in Mpc/h and masses in Msun/h."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.particles import Box
from nova_mpi.halos.properties import overdensities, radius_of
from nova_mpi.initial_conditions.warm import spurious_halo_mass, warm_scales, warm_transfer


@dataclass(frozen=True)
class Cutoff:
    """A table of T = √(P / P_cold)."""

    name: str
    k: np.ndarray
    transfer: np.ndarray
    half_mode_mass: float  # 0 if T stays above a half

    @classmethod
    def of_relic(cls, wdm_mass: float, cosmology: Cosmology) -> Self:
        k = np.geomspace(1e-3, 1e5, 8000)
        half_mode = warm_scales(wdm_mass, cosmology).half_mode_mass
        return cls(f"WDM {wdm_mass:g} keV", k, warm_transfer(k, wdm_mass, cosmology), half_mode)

    @classmethod
    def of_table(cls, name: str, k: np.ndarray, transfer: np.ndarray, cosmology: Cosmology) -> Self:
        i = int(np.argmax(transfer < 0.5))
        half = np.exp(np.interp(0.5, transfer[[i, i - 1]], np.log(k[[i, i - 1]]))) if i else np.inf
        return cls(name, k, transfer, 4 / 3 * np.pi * cosmology.mean_density * (np.pi / half) ** 3)

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """NaN beyond the table."""
        return np.interp(np.log(k), np.log(self.k), self.transfer, right=np.nan)


@dataclass(frozen=True)
class Theory:
    """The cold linear spectrum at z = 0, and what cuts it off."""

    k: np.ndarray
    cold: np.ndarray
    cutoff: Cutoff | None = None

    def power(self, k: np.ndarray, box: Box, warm: bool = True) -> np.ndarray:
        """Grown to the box's time; NaN outside the table."""
        cold = np.exp(np.interp(np.log(k), np.log(self.k), np.log(self.cold), np.nan, np.nan))
        cut = self.cutoff(k) if warm and self.cutoff else 1.0
        return cold * (cut * box.cosmology.growth(box.a) / box.cosmology.growth(1.0)) ** 2

    def mass_function(
        self, mass: np.ndarray, box: Box, definition: str = "200m", warm: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """n(> M) and dn/dlog10 M in (h/Mpc)³: Tinker et al. (2008), from colossus.

        Warm matter has (1 + M_hm/M)^−1.16 times as many (Schneider et al. 2012). Masses too
        small for the table of the spectrum give NaN.
        """
        density = box.cosmology.mean_density
        grid = np.geomspace(min(np.min(mass) / 2, 1e12), max(1e17, 2 * np.max(mass)), 600)
        k = np.geomspace(self.k[0] * 1.0001, self.k[-1] / 1.0001, 4000)
        x = np.maximum(np.outer(radius_of(grid, density), k), 1e-3)
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        variance = np.trapezoid(k**3 * self.power(k, box, warm=False) * window**2, np.log(k))
        sigma = np.sqrt(variance / (2 * np.pi**2))
        contrast = round(overdensities(box)[definition] / density)
        multiplicity = _tinker(sigma, 1 / box.a - 1, contrast)
        log_mass = np.log10(grid)
        differential = multiplicity * density / grid * -np.gradient(np.log(sigma), log_mass)
        if warm and self.cutoff:
            differential *= (1 + self.cutoff.half_mode_mass / grid) ** -1.16
        bins = (differential[1:] + differential[:-1]) / 2 * np.diff(log_mass)
        cumulative = np.append(np.cumsum(bins[::-1])[::-1], 0)
        covered = np.where(radius_of(mass, density) * k[-1] > 5, 1, np.nan)
        return (
            covered * np.interp(np.log10(mass), log_mass, cumulative),
            covered * np.interp(np.log10(mass), log_mass, differential),
        )


def _tinker(sigma: np.ndarray, redshift: float, contrast: int) -> np.ndarray:
    """f(σ) for spheres of `contrast` times the mean density, within the range of the fit."""
    from colossus.cosmology import cosmology
    from colossus.lss.mass_function import modelTinker08

    # Colossus wants a current cosmology, though none enters the fit. The caller's is put back.
    previous = cosmology.current_cosmo
    cosmology.setCosmology("WMAP7", persistence="")
    try:
        return modelTinker08(sigma, redshift, f"{min(max(contrast, 200), 3200)}m")
    finally:
        cosmology.setCurrent(previous)


def limit_mass(box: Box, cutoff: Cutoff | None, spacing: float) -> float:
    """Wang & White's mass, below which filaments fragment; NaN for cold matter.

    The peak of k³ P is set by the cut-off, so a generic cold spectrum serves to find it.
    """
    if not (cutoff and cutoff.half_mode_mass):
        return np.nan
    from colossus.cosmology.power_spectrum import modelEisenstein98ZeroBaryon

    cosmology, k = box.cosmology, np.geomspace(1e-2, 1e4, 12_000)
    omega = cosmology.omega_matter
    transfer = modelEisenstein98ZeroBaryon(k, cosmology.h, omega, omega / 6, 2.7255)
    power = k**0.96 * (transfer * np.nan_to_num(cutoff(k))) ** 2
    return spurious_halo_mass(k, power, cosmology.mean_density, spacing)
