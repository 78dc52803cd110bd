"""What cuts a cold spectrum off: T = √(P / P_cold), with wavenumbers in h/Mpc."""

from collections.abc import Callable, Sequence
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
    def of_boson(cls, mass: float, cosmology: Cosmology) -> Self:
        function = partial(_fuzzy_transfer, mass=mass, h=cosmology.h)
        return cls(f"fuzzy {mass:g} eV", function, WAVENUMBERS, cosmology.mean_density)

    @classmethod
    def of_shape(cls, shape: Sequence[float], cosmology: Cosmology) -> Self:
        name = "(α, β, γ) = ({:g}, {:g}, {:g})".format(*shape)
        return cls(
            name, partial(_shaped_transfer, shape=shape), WAVENUMBERS, cosmology.mean_density
        )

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
    given, table = parameters.cosmology, parameters.initial_conditions.transfer_function
    keys = given.cutoff_keys + ["initial_conditions.transfer_function"] * bool(table)
    if len(keys) > 1:
        raise parameters.error(keys[-1], f"give this or {keys[0]}, not both")
    if table:
        with blame(parameters, keys[0]):
            start = parameters.initial_conditions
            hints = start.transfer_column, start.transfer_k_unit, start.transfer_ratio
            k, transfer = read_transfer_ratio(table, cosmology.h, *hints)
        return Cutoff.of_table(table.stem, k, transfer, cosmology)
    if given.fuzzy_mass:
        return Cutoff.of_boson(given.fuzzy_mass, cosmology)
    if given.alpha_beta_gamma:
        return Cutoff.of_shape(given.alpha_beta_gamma, cosmology)
    return Cutoff.of_relic(given.wdm_mass, cosmology) if given.wdm_mass else None


def _fuzzy_transfer(k: np.ndarray, mass: float, h: float) -> np.ndarray:
    """The fit of Hu, Barkana & Gruzinov (2000). `mass` is in eV."""
    m22 = mass / 1e-22
    x = 1.61 * m22 ** (1 / 18) * k * h / (9 * m22**0.5)  # 9 √m22 / Mpc is Jeans's k at equality
    return np.cos(x**3) / (1 + x**8)


def _shaped_transfer(k: np.ndarray, shape: Sequence[float]) -> np.ndarray:
    """The form of Murgia et al. (2017)."""
    alpha, beta, gamma = shape
    with np.errstate(over="ignore"):
        return (1 + (alpha * k) ** beta) ** gamma


def interpolate(k: np.ndarray, table_k: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cubic in ln k, free of overshoot at a kink or a sharp cut, and constant beyond the table."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(np.log(table_k), values)(np.log(np.clip(k, table_k[0], table_k[-1])))
