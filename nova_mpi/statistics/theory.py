"""What linear theory expects of a run. Lengths are in Mpc/h and masses in Msun/h."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.halos.properties import overdensities, radius_of
from nova_mpi.initial_conditions.cutoff import Cutoff
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.initial_conditions.spectrum import linear_power, sigma
from nova_mpi.io import names
from nova_mpi.io.spectrum_tables import read_spectrum_table

# n/n_cold = [1 + (a M_hm/M)^b]^c. Schneider et al. (2012), and Stücker et al. (2022) for the slope
# of a thermal relic's cut-off.
WARM_FITS = {"Schneider": (1.0, 1.0, -1.16), "Stücker": (0.70, 0.82, -1.62)}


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
        self, mass: np.ndarray, box: Box, definition: str = "200m", fit: str | None = "Schneider"
    ) -> tuple[np.ndarray, np.ndarray]:
        """n(> M) and dn/dlog10 M in (h/Mpc)³: Tinker et al. (2008), from colossus.

        A cut-off leaves the share of them that `WARM_FITS[fit]` gives; None is cold. Masses too
        small for the table of the spectrum give NaN.
        """
        density = box.cosmology.mean_density
        grid = np.geomspace(min(np.min(mass) / 2, 1e12), max(1e17, 2 * np.max(mass)), 600)
        k = np.geomspace(self.k[0] * 1.0001, self.k[-1] / 1.0001, 4000)
        rms = sigma(k, self.power(k, box, warm=False), radius_of(grid, density))
        contrast = round(overdensities(box)[definition] / density)
        multiplicity = _tinker(rms, 1 / box.a - 1, contrast)
        log_mass = np.log10(grid)
        differential = multiplicity * density / grid * -np.gradient(np.log(rms), log_mass)
        if fit and self.cutoff:
            a, b, c = WARM_FITS[fit]
            differential *= (1 + (a * self.cutoff.half_mode_mass / grid) ** b) ** c
        bins = (differential[1:] + differential[:-1]) / 2 * np.diff(log_mass)
        cumulative = np.append(np.cumsum(bins[::-1])[::-1], 0)
        covered = np.where(radius_of(mass, density) * k[-1] > 5, 1, np.nan)
        return (
            covered * np.interp(np.log10(mass), log_mass, cumulative),
            covered * np.interp(np.log10(mass), log_mass, differential),
        )


def find_theory(
    provenance: Provenance, cosmology: Cosmology, table: Path | None, directory: Path
) -> Theory | None:
    """From the given `table`, the particles' own spectrum, one saved in `directory`, or CAMB."""
    spectrum, cutoff = provenance.spectrum, provenance.cutoff
    if spectrum and not table:
        return Theory(spectrum.k, spectrum.cold, cutoff)
    saved = directory / names.SPECTRUM
    if table := table or (saved if saved.exists() else None):
        k, cold, is_transfer = read_spectrum_table(table, cosmology.h)
        if is_transfer:
            raise InputError(f"{table}: a transfer table; give one of k and P at z = 0")
        return Theory(k, cold, cutoff)
    if parameters := next((run for run in provenance.runs if run.cosmology.sigma_8), None):
        try:
            return Theory(*linear_power(parameters, cosmology, None)[:2], cutoff)
        except NovaError as error:
            log.warning(f"no linear theory: {error}")
    return None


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
