"""What an HDF5 file of particles states, in the words of Gadget, AREPO, GIZMO or SWIFT."""

import re
from math import isclose
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nova_mpi.core import units
from nova_mpi.core.errors import InputError
from nova_mpi.io.source import Header, scale_factor, stated, stated_cosmology

_GROUPS = ("Cosmology", "Units", "Header", "Parameters")  # the first to have a name decides


class Attributes:
    """Found by name, whatever its case and punctuation, in any of the groups that codes use."""

    def __init__(self, file: h5py.File) -> None:
        self._places = {
            _key(name): (file[group].attrs, name)
            for group in reversed(_GROUPS)
            if group in file
            for name in file[group].attrs
        }

    def __call__(self, *names: str) -> float | None:
        """The first of these that exists. Scalars may be stored as arrays."""
        for attributes, name in filter(None, map(self._places.get, map(_key, names))):
            return float(np.ravel(attributes[name])[0])
        return None


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower()) if name != "H" else name


def read_header(path: Path, file: h5py.File) -> Header:
    number = Attributes(file)
    sides = np.ravel(file["Header"].attrs.get("BoxSize", 0))
    if sides.max() - sides.min() > 1e-6 * sides.max():
        raise InputError(f"{path}: Header/BoxSize is {sides.tolist()}, but the box must be a cube")
    if number("ComovingIntegrationOn", "Cosmological run") == 0:
        raise InputError(f"{path}: the file comes from a run that is not cosmological")

    omega_matter = number("Omega_m") or number("Omega0", "Omega_Matter")
    if not omega_matter and (cold := number("Omega_cdm")):
        omega_matter = cold + (number("Omega_b", "OmegaBaryon") or 0)
    omega_lambda = number("OmegaLambda", "Omega_L", "Omega_DE", "OmegaDarkEnergy")
    h = number("h") or number("HubbleParam")
    found = _units(number, h)
    if h == 1 and (hubble := number("Hubble")) and found.get("length_unit"):
        # Gadget-4 can keep h out of its units, by moving it into Hubble.
        h = hubble * (found["velocity_unit"] or 1) / found["length_unit"] / units.HUBBLE
        h, found["per_h"] = (1.0, True) if isclose(h, 1, rel_tol=1e-4) else (h, False)
    return Header(
        box=stated(number("BoxSize")),
        a=_scale_factor(path, number),
        **stated_cosmology(omega_matter, omega_lambda, h),
        omega_radiation=stated(number("OmegaRadiation", "Omega_r", "Omega_rad")),
        omega_neutrinos=stated(number("Omega_nu_0", "OmegaNu", "OmegaNeutrino")),
        w0=stated(number("w0", "w0_fld", "DarkEnergyConstantW", "DarkEnergyParam")),
        wa=number("wa", "wa_fld"),
        **found,
    )


def _scale_factor(path: Path, number: Attributes) -> float | None:
    """SWIFT's `Time` is an age, and MUSIC's `Scale-factor` is the redshift."""
    a, time, z = number("Scale-factor", "ExpansionFactor"), number("Time"), number("Redshift")
    if not a:
        return scale_factor(path, time, z)
    if time and isclose(time * (1 + (z or a)), 1, rel_tol=1e-3):
        return a if isclose(a, time, rel_tol=1e-3) else time
    return scale_factor(path, a, z)


def _units(number: Attributes, h: float | None) -> dict[str, Any]:
    """`Header`'s fields."""
    length, mass, time = (
        number(f"Unit {name} in cgs (U_{symbol})")
        for name, symbol in (("length", "L"), ("mass", "M"), ("time", "t"))
    )
    found: dict[str, Any] = {}
    if length and time:  # SWIFT
        velocity: float | None = length / time
        found = {"per_h": False, "over_root_a": False}
    elif h and (length := number("UnitLength_In_CGS")):  # GIZMO's have been divided by h
        length, mass = length * h, (number("UnitMass_In_CGS") or 0) * h
        velocity = number("UnitVelocity_In_CGS")
    else:
        names = ("UnitLength_in_cm", "UnitMass_in_g", "UnitVelocity_in_cm_per_s")
        length, mass, velocity = map(number, names)
    return found | {
        "length_unit": _in_units(length, units.MPC_IN_CM),
        "mass_unit": _in_units(mass, units.SOLAR_MASS_IN_G),
        "velocity_unit": _in_units(velocity, units.KM_IN_CM),
    }


def _in_units(cgs: float | None, unit: float) -> float | None:
    """Codes differ in the last digits of the parsec and the Sun: a near power of ten is one."""
    if not cgs or not 0 < cgs < np.inf:
        return None
    power = 10.0 ** round(np.log10(cgs / unit))
    return power if isclose(cgs / unit, power, rel_tol=1e-3) else cgs / unit
