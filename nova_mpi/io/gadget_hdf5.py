"""Reading Gadget HDF5, as Gadget-2/3/4, SWIFT, MUSIC, monofonIC and this code write it."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from nova_mpi.core import units
from nova_mpi.core.errors import InputError
from nova_mpi.io.source import (
    Header,
    Segment,
    Source,
    join_pieces,
    scale_factor,
    sibling_pieces,
    stated,
    stated_cosmology,
)

NEWEST_SNAPSHOT_VERSION = 1


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 insists on a lock if this process holds one, as after pynbody.load
            file = h5py.File(path, "r")
        with file:
            yield file
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path}: the HDF5 file is truncated or damaged: {error}") from None


class _Dataset(NamedTuple):
    path: Path
    name: str

    def read(self, start: int, stop: int) -> np.ndarray:
        with _open(self.path) as file:
            return file[self.name][start:stop]


def scan(path: Path) -> Source:
    """Checks the headers and shapes of all the pieces."""
    with _open(path) as file:
        _check_version(path, file)
        if "Header" not in file or "NumPart_ThisFile" not in file["Header"].attrs:
            raise InputError(f"{path}: not a file of particles: it has no Header/NumPart_ThisFile")
        totals = np.ravel(file["Header"].attrs.get("NumPart_Total", [])).astype(np.int64).tolist()
        paths = sibling_pieces(path, int(_number(file, "Header/NumFilesPerSnapshot") or 1))
    pieces = []
    for piece in paths:
        with _open(piece) as file:
            pieces.append((piece, _header(piece, file), list(_segments(piece, file))))
    return join_pieces("Gadget HDF5", pieces, totals)


def _check_version(path: Path, file: h5py.File) -> None:
    version = _number(file, "NovaMPI/format_version") or 0
    if version > NEWEST_SNAPSHOT_VERSION:
        raise InputError(
            f"{path}: format version {version:g} is newer than this nova-mpi reads "
            f"({NEWEST_SNAPSHOT_VERSION}): upgrade nova-mpi"
        )


def _number(file: h5py.File, *names: str) -> float | None:
    """The first of the attributes `Group/name` that exists. Scalars may be stored as arrays."""
    for group, name in (full.split("/") for full in names):
        if group in file and name in file[group].attrs:
            return float(np.ravel(file[group].attrs[name])[0])
    return None


def _header(path: Path, file: h5py.File) -> Header:
    def gadget(name: str) -> float | None:
        return _number(file, f"Header/{name}", f"Parameters/{name}")

    sides = np.ravel(file["Header"].attrs.get("BoxSize", 0))
    if sides.max() - sides.min() > 1e-6 * sides.max():
        raise InputError(f"{path}: Header/BoxSize is {sides.tolist()}, but the box must be a cube")
    if _number(file, "Parameters/ComovingIntegrationOn", "Cosmology/Cosmological run") == 0:
        raise InputError(f"{path}: the file comes from a run that is not cosmological")
    w = _number(file, "Cosmology/w_0"), _number(file, "Cosmology/w_a")
    if w[0] not in (None, -1) or w[1]:
        raise InputError(f"{path}: dark energy has w_0, w_a = {w}, but only Λ is supported")

    omega_matter = _number(file, "Cosmology/Omega_m") or gadget("Omega0")
    if not omega_matter and (cold := _number(file, "Cosmology/Omega_cdm")):
        omega_matter = cold + (_number(file, "Cosmology/Omega_b") or 0)
    omega_lambda = _number(
        file, "Cosmology/Omega_lambda", "Header/OmegaLambda", "Parameters/OmegaLambda"
    )
    h = _number(file, "Cosmology/h") or gadget("HubbleParam")
    found = _units(file)
    if h == 1 and (hubble := gadget("Hubble")) and found.get("length_unit"):
        # Gadget-4 can keep h out of its units, by moving it into Hubble.
        h = hubble * found["velocity_unit"] / found["length_unit"] / units.HUBBLE
        h, found["per_h"] = (1.0, True) if isclose(h, 1, rel_tol=1e-4) else (h, False)
    return Header(
        box=stated(gadget("BoxSize")),
        a=_number(file, "Header/Scale-factor")
        or scale_factor(path, _number(file, "Header/Time"), _number(file, "Header/Redshift")),
        **stated_cosmology(omega_matter, omega_lambda, h),
        **found,
    )


def _units(file: h5py.File) -> dict[str, Any]:
    """`Header`'s fields, from SWIFT's attributes or from Gadget's."""
    length, mass, time = (
        _number(file, f"Units/Unit {name} in cgs (U_{symbol})")
        for name, symbol in (("length", "L"), ("mass", "M"), ("time", "t"))
    )
    found: dict[str, Any] = {}
    if length and time:
        velocity: float | None = length / time
        found = {"per_h": False, "over_root_a": False}
    else:
        length, mass, velocity = (
            _number(file, *(f"{group}/Unit{name}" for group in ("Units", "Parameters", "Header")))
            for name in ("Length_in_cm", "Mass_in_g", "Velocity_in_cm_per_s")
        )
    return found | {
        "length_unit": _in_units(length, units.MPC_IN_CM),
        "mass_unit": _in_units(mass, units.SOLAR_MASS_IN_G),
        "velocity_unit": _in_units(velocity, units.KM_IN_CM) or 1.0,
    }


def _in_units(cgs: float | None, unit: float) -> float | None:
    """Codes differ in the last digits of the parsec and the Sun: a near power of ten is one."""
    if not cgs or not 0 < cgs < np.inf:
        return None
    power = 10.0 ** round(np.log10(cgs / unit))
    return power if isclose(cgs / unit, power, rel_tol=1e-3) else cgs / unit


def _segments(path: Path, file: h5py.File) -> Iterator[Segment]:
    def column(kind: int, count: int, *names: str, width: tuple[int, ...] = ()) -> _Dataset | None:
        for name in (f"PartType{kind}/{name}" for name in names):
            if name in file:
                if file[name].shape != (count, *width):
                    raise InputError(
                        f"{path}: {name} has shape {file[name].shape}, "
                        f"but Header/NumPart_ThisFile says {count} particles"
                    )
                if file[name].dtype.kind not in "fiu":
                    raise InputError(f"{path}: {name} does not hold numbers")
                return _Dataset(path, name)
        return None

    counts = np.ravel(file["Header"].attrs["NumPart_ThisFile"]).astype(np.int64).tolist()
    table = dict(enumerate(np.ravel(file["Header"].attrs.get("MassTable", [])).tolist()))
    for kind, count in enumerate(counts):
        position = column(kind, count, "Coordinates", width=(3,))
        if count == 0:
            continue
        velocity = column(kind, count, "Velocities", "Velocity", width=(3,))
        if position is None or velocity is None:
            name = "Coordinates" if position is None else "Velocities"
            raise InputError(f"{path}: PartType{kind}/{name} is missing, for {count} particles")
        mass = table.get(kind) or column(kind, count, "Masses", "Mass", "DynamicalMasses")
        level, marks = (
            column(kind, count, name) if "NovaMPI" in file else None
            for name in ("RefinementLevel", "RefinementMark")
        )
        ids = column(kind, count, "ParticleIDs")
        yield Segment(path, kind, count, position, velocity, ids, mass, level, marks)
