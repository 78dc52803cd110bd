"""What cuts a cold spectrum off: T = √(P / P_cold), with wavenumbers in h/Mpc."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.initial_conditions.warm import warm_transfer
from nova_mpi.io.spectrum_tables import read_transfer_ratio
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import blame

WAVENUMBERS = np.geomspace(1e-3, 1e5, 8000)  # where a formula is sampled


@dataclass(frozen=True)
class Cutoff:
    """One model of dark matter that is not cold. It goes between ranks, so it must pickle."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]  # T at any k
    k: np.ndarray  # increasing, over the range where T is known
    mean_density: float
    wdm_mass: float | None = None  # in keV, if it is a thermal relic

    @classmethod
    def of_relic(cls, wdm_mass: float, cosmology: Cosmology) -> Self:
        function = partial(warm_transfer, wdm_mass=wdm_mass, cosmology=cosmology)
        return cls(f"WDM {wdm_mass:g} keV", function, WAVENUMBERS, cosmology.mean_density, wdm_mass)

    @classmethod
    def of_table(cls, name: str, k: np.ndarray, transfer: np.ndarray, cosmology: Cosmology) -> Self:
        function = partial(interpolate, table_k=k, values=transfer)
        return cls(name, function, k, cosmology.mean_density)

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """NaN beyond the range where T is known."""
        return np.where(k > self.k[-1], np.nan, self.function(k))

    @property
    def half_mode_length(self) -> float:
        """The wavelength in Mpc/h at which T first falls to a half; 0 if it never does."""
        k = np.geomspace(self.k[0], self.k[-1], 8000)
        transfer = self.function(k)
        if not (i := int(np.argmax(transfer < 0.5))):
            return 0.0
        pair = [i, i - 1]
        return float(2 * np.pi / np.exp(np.interp(0.5, transfer[pair], np.log(k[pair]))))

    @property
    def half_mode_mass(self) -> float:
        """In Msun/h: the mean matter density in a sphere that is a half-mode length wide."""
        return np.pi / 6 * self.mean_density * self.half_mode_length**3


def chosen_cutoff(parameters: Parameters, cosmology: Cosmology) -> Cutoff | None:
    """What the parameters ask for; None is cold. Not collective."""
    table, wdm_mass = parameters.initial_conditions.transfer_function, parameters.cosmology.wdm_mass
    if table:
        key = "initial_conditions.transfer_function"
        if wdm_mass:
            raise parameters.error(key, "give this or cosmology.wdm_mass, not both")
        with blame(parameters, key):
            return Cutoff.of_table(table.stem, *read_transfer_ratio(table), cosmology)
    return Cutoff.of_relic(wdm_mass, cosmology) if wdm_mass else None


def interpolate(k: np.ndarray, table_k: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cubic in ln k, free of overshoot at a kink or a sharp cut, and constant beyond the table."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(np.log(table_k), values)(np.log(np.clip(k, table_k[0], table_k[-1])))
