"""The linear power spectrum at z = 0. Wavenumbers are in h/Mpc, and power in (Mpc/h)³."""

from functools import cache
from math import pi, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.initial_conditions.cutoff import Cutoff, interpolate
from nova_mpi.io.spectrum_tables import read_spectrum_table
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import blame

_SAMPLES_PER_DECADE = 400  # straight lines between them are good to 1e-4 across the baryon wiggles
_SIGMA_8_RANGE = (0.01, 2.0)  # all but 0.1% of σ8 comes from these k
_CAMB_RANGE = (1e-4, 30.0)
_CAMB_SLOW, _CAMB_LIMIT = 500.0, 1e4  # its time grows faster than the highest k
# They give a transfer table a rough amplitude, which tells whether it is for z = 0.
_TYPICAL_A_S, _PIVOT = 2.1e-9, 0.05


class LinearPower(NamedTuple):
    """Finely sampled. Calling it gives the power that the particles get, at any k in range."""

    k: np.ndarray
    cold: np.ndarray
    power: np.ndarray  # after the warm, or the user's, transfer function
    origin: str

    def __call__(self, k: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(k), np.log(self.k), _log(self.power)))


def sigma(k: np.ndarray, power: np.ndarray, radius: float | np.ndarray) -> Any:
    """σ(R): the rms overdensity in spheres of each `radius`, in Mpc/h."""
    x = np.maximum(np.multiply.outer(radius, k), 1e-3)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    return np.sqrt(np.trapezoid(k**3 * power * window**2, np.log(k)) / (2 * pi**2))


def generic_power(k: np.ndarray, cosmology: Cosmology) -> np.ndarray:
    """The shape of a typical cold spectrum (Eisenstein & Hu 1998), for want of the true one."""
    from colossus.cosmology.power_spectrum import modelEisenstein98ZeroBaryon

    omega = cosmology.omega_matter
    return k**0.96 * modelEisenstein98ZeroBaryon(k, cosmology.h, omega, omega / 6, 2.7255) ** 2


def wavenumbers_needed(parameters: Parameters) -> tuple[float, float]:
    """Those of the longest and of the shortest wave that the particles get."""
    start = parameters.initial_conditions
    n, size = parameters.finest_side, start.box_size
    if not (n and size):  # a file's particles have their waves already
        return _SIGMA_8_RANGE
    return 2 * pi / size, 2 * pi / size * sqrt(3) * max(1, (n - 1) // 2)


def linear_power(
    parameters: Parameters, cosmology: Cosmology, cutoff: Cutoff | None
) -> LinearPower:
    """The spectrum that the parameters ask for. Not collective."""
    start, k_range = parameters.initial_conditions, wavenumbers_needed(parameters)
    if cutoff and start.transfer_function:
        with blame(parameters, "initial_conditions.transfer_function"):
            _require_cover(start.transfer_function, cutoff.k, k_range, "the particle lattice")
    if start.power_spectrum:
        k, cold = _from_table(parameters, start.power_spectrum, cosmology.h, k_range)
    else:
        k, cold = _resample(*_from_camb(parameters, cosmology, k_range))
    if parameters.cosmology.sigma_8:
        cold = cold * (parameters.cosmology.sigma_8 / float(sigma(k, cold, 8))) ** 2
    origin = start.power_spectrum.name if start.power_spectrum else "CAMB"
    return LinearPower(k, cold, cold * cutoff.function(k) ** 2 if cutoff else cold, origin)


def _log(power: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(power, 1e-200))


def _resample(k: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fine = np.geomspace(k[0], k[-1], 2 + int(_SAMPLES_PER_DECADE * np.log10(k[-1] / k[0])))
    return fine, np.exp(interpolate(fine, k, _log(power)))


def _require(parameters: Parameters, user: str, *keys: str) -> None:
    if missing := [f"cosmology.{k}" for k in keys if getattr(parameters.cosmology, k) is None]:
        raise parameters.error(", ".join(missing), f"missing, and needed by {user}")


def _require_cover(path: Path, k: np.ndarray, needed: tuple[float, float], user: str) -> None:
    if k[0] > needed[0] * (1 + 1e-6) or k[-1] < needed[1] * (1 - 1e-6):
        raise InputError(
            f"{path} covers k = {k[0]:.4g} to {k[-1]:.4g} h/Mpc, "
            f"but {user} needs {needed[0]:.4g} to {needed[1]:.4g}"
        )


def _from_table(
    parameters: Parameters, path: Path, h: float, k_range: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    key, wanted = "initial_conditions.power_spectrum", parameters.cosmology.sigma_8
    start = parameters.initial_conditions
    hints = start.spectrum_column, start.spectrum_k_unit, start.spectrum_unit
    with blame(parameters, key):
        k, power, is_transfer = read_spectrum_table(path, h, *hints)
        _require_cover(path, k, k_range, "the particle lattice")
        if wanted:
            _require_cover(path, k, _SIGMA_8_RANGE, "scaling to cosmology.sigma_8")
    if is_transfer:
        _require(parameters, f"the transfer table {path}", "sigma_8", "n_s")
        tilt = (k * h / _PIVOT) ** ((parameters.cosmology.n_s or 0) - 1)
        power = 2 * pi**2 * _TYPICAL_A_S * tilt * power**2 / k**3
    k, power = _resample(k, power)
    found = sigma(k, power, 8)
    if wanted and not 0.8 < found / wanted < 1.25:
        log.warning(
            f"{path} has σ8 = {found:.3g} and is scaled to {wanted:g}. "
            "If it is not for z = 0, it keeps the shape of its own redshift"
        )
    if not wanted and k[0] <= 0.1 and k[-1] >= 0.5 and not 0.4 < found < 1.5:
        raise parameters.error(
            key,
            f"{path} has σ8 = {found:.3g}, so it does not look like z = 0. "
            "Set cosmology.sigma_8 to scale it",
        )
    # From k = 0.5 to 2, linear power falls about 20-fold, and non-linear power about 6-fold.
    large, near, far = np.interp([0.01, 0.5, 2.0], k, power)
    if k[0] < 2e-3 and k[-1] > 2 and power[0] < large and 1 < near / far < 10:
        log.warning(f"{path} falls too slowly at high k for a linear ΛCDM spectrum: is it linear?")
    if k[0] < 0.05 and k[-1] > 0.5 and near > np.interp(0.05, k, power):
        log.warning(f"{path} rises with k where ΛCDM falls: is its second column P, and not k³ P?")
    return k, power


def _from_camb(
    parameters: Parameters, cosmology: Cosmology, k_range: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    _require(parameters, "CAMB", "omega_baryon", "sigma_8", "n_s")
    given = parameters.cosmology
    if not given.omega_baryon:
        raise parameters.error("cosmology.omega_baryon", "CAMB needs it to be above 0")
    k_min, k_max = min(_CAMB_RANGE[0], k_range[0]), max(_CAMB_RANGE[1], k_range[1])
    if k_max > _CAMB_LIMIT:
        raise parameters.error(
            "initial_conditions.power_spectrum",
            f"missing: the lattice reaches k = {k_max:.3g} h/Mpc, and CAMB is run only to "
            f"{_CAMB_LIMIT:g}. Give a table, or check that box_size is in Mpc/h",
        )
    if k_max > _CAMB_SLOW:
        log.info(f"running CAMB to k = {k_max:.0f} h/Mpc, which may take minutes")
    with blame(parameters, "cosmology"):
        return _run_camb(cosmology, given.omega_baryon, given.n_s, k_min, k_max)


@cache  # the halo finder makes the initial conditions again at each output
def _run_camb(
    cosmology: Cosmology, omega_baryon: float, n_s: float, k_min: float, k_max: float
) -> tuple[np.ndarray, np.ndarray]:
    """With massless neutrinos, since every particle of the run is cold."""
    import camb

    h = cosmology.h
    # This form lets w cross −1.
    dark_energy = {"dark_energy_model": "ppf", "w": cosmology.w0, "wa": cosmology.wa}
    try:
        settings = camb.set_params(
            H0=100 * h,
            ombh2=omega_baryon * h**2,
            omch2=(cosmology.omega_matter - omega_baryon) * h**2,
            omk=round(cosmology.omega_curvature, 12),
            mnu=0,
            ns=n_s,
            WantCls=False,
            **({} if cosmology.has_lambda else dark_energy),
        )
        settings.set_matter_power(redshifts=[0], kmax=1.05 * k_max * h)
        k, _, power = camb.get_results(settings).get_matter_power_spectrum(k_min, k_max, 2000)
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB failed: {error}") from None
    if not np.isfinite(power).all():
        raise InputError("CAMB gave a spectrum with NaN in it")
    return k, power[0]
