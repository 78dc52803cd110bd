"""SWIFT's snapshots, which also serve as its initial conditions: Mpc, 1e10 Msun and peculiar km/s.

Every attribute that is a number is an array, as swiftsimio expects.
"""

from collections.abc import Iterator
from math import log2
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.integrate import quad

from nova_mpi.core import units
from nova_mpi.io.converted.writer import TYPES, Rows, Writer, by_type
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.io.own_group import write_own_group

_TYPES = 7
_PARTICLES_PER_CELL = 512
_MAX_CELL_LEVEL = 5
# SWIFT's own parsec and Sun. swiftsimio knows a unit by its value.
_CGS = {"L": 3.08567758e24, "M": 1.98841e43, "t": 3.08567758e19, "I": 1.0, "T": 1.0}
_DIMENSIONS = {"L": "length", "M": "mass", "t": "time", "I": "current", "T": "temperature"}
# The type, the exponents of the units, that of a, and the description.
_FIELDS: dict[str, tuple[type, dict[str, float], float, str]] = {
    "Coordinates": (np.float64, {"L": 1}, 1, "Comoving position"),
    "Velocities": (np.float32, {"L": 1, "t": -1}, 0, "Peculiar velocity, a dx/dt"),
    "ParticleIDs": (np.uint64, {}, 0, "Unique identifier"),
    "Masses": (np.float32, {"M": 1}, 0, "Mass"),
}


class Swift(Writer):
    @property
    def pieces(self) -> int:
        return 1  # SWIFT starts only from a single file

    @property
    def side(self) -> float:
        return self.box.size / self.box.cosmology.h

    def wanted_cell_level(self) -> int:
        return min(_MAX_CELL_LEVEL, int(log2(self.box.particle_count / _PARTICLES_PER_CELL) / 3))

    def paths(self, path: Path) -> list[Path]:
        return [path]

    def advice(self) -> str:
        return (
            f"SWIFT needs a_begin: {self.box.a:.12g}, and neither cleanup_h_factors nor "
            "cleanup_velocity_factors"
        )

    def write_piece(self, path: Path, counts: dict[int, int], rows: Iterator[Rows]) -> None:
        with open_hdf5(path, "w") as file:
            for name, attributes in self._groups().items():
                _set(file.create_group(name), attributes)
            self._write_cells(file)
            write_own_group(file, self.box, self.maker)
            for kind in filter(counts.get, TYPES):
                for name in _FIELDS:
                    self._create_dataset(file, f"PartType{kind}", name, counts[kind])
            for kind, start, x, v, ids, mass in rows:
                columns = x * self.side, v, ids, mass / self.box.cosmology.h
                for name, column in zip(_FIELDS, columns, strict=True):
                    file[f"PartType{kind}/{name}"][start : start + len(ids)] = column

    def _groups(self) -> dict[str, dict[str, Any]]:
        a, cosmology, totals = (
            self.box.a,
            self.box.cosmology,
            by_type(self.totals, _TYPES, np.int64),
        )
        hubble = units.HUBBLE * cosmology.h
        when = {"Scale-factor": a, "Redshift": 1 / a - 1}
        unit_system = {f"Unit {_DIMENSIONS[u]} in cgs (U_{u})": _CGS[u] for u in _CGS}
        densities = {
            "h": cosmology.h,
            "Omega_cdm": cosmology.omega_matter,
            "Omega_b": 0.0,
            "Omega_lambda": cosmology.omega_lambda,
            "Omega_r": cosmology.omega_radiation,
            "w_0": cosmology.w0,
            "w_a": cosmology.wa,
        }
        return {
            "Header": {
                **when,
                "Code": "SWIFT",  # or yt takes it for Gadget's, with other units
                "OutputType": "FullVolume",
                "BoxSize": np.full(3, self.side),
                "Dimension": np.int32(3),
                "Time": quad(lambda x: 1 / (x * cosmology.hubble(x)), 0, a)[0] / hubble,
                "NumPart_ThisFile": totals,
                "NumPart_Total": (totals & 0xFFFFFFFF).astype(np.uint32),
                "NumPart_Total_HighWord": (totals >> 32).astype(np.uint32),
                "MassTable": np.zeros(_TYPES),
                "InitialMassTable": by_type(self.mass_table, _TYPES, np.float64) / cosmology.h,
                "Flag_Entropy_ICs": np.zeros(_TYPES, np.uint32),
                "NumFilesPerSnapshot": np.int32(1),
                "ThisFile": np.int32(0),
                "Virtual": np.int32(0),
            },
            "Cosmology": {
                **when,
                **densities,
                "Cosmological run": np.int32(1),
                "H0 [internal units]": hubble,
                "H [internal units]": hubble * cosmology.hubble(a),
                "Omega_m": cosmology.omega_matter,
                "Omega_k": cosmology.omega_curvature,
                "N_eff": 0.0,  # Omega_r has the neutrinos already
                "N_ur": 0.0,
            },
            "Units": unit_system,
            "InternalCodeUnits": unit_system,
            "HydroScheme": {},  # yt opens these two
            "SubgridScheme": {},
            "Policy": {"cosmological integration": np.int32(1), "self gravity": np.int32(1)},
            "Parameters": {
                "InitialConditions:periodic": "1",
                **{f"Cosmology:{name}": repr(float(value)) for name, value in densities.items()},
            },
        }

    def _write_cells(self, file: h5py.File) -> None:
        """Where each cell's particles are, so that a region can be read by itself."""
        side = 1 << self.cell_level
        size = self.side / side
        corners = np.indices((side,) * 3).reshape(3, -1).T * size
        file["Cells/Centres"] = corners + size / 2
        shape = {"dimension": np.full(3, side, np.int32), "nr_cells": np.int32(side**3)}
        _set(file.create_group("Cells/Meta-data"), {**shape, "size": np.full(3, size)})
        for kind in filter(self.totals.get, TYPES):
            counts = self.cell_counts[kind]
            for name, values in {
                "Counts": counts,
                "OffsetsInFile": np.cumsum(counts) - counts,
                "Files": np.zeros(len(counts), np.int32),
                "MinPositions": corners,
                "MaxPositions": corners + size,
            }.items():
                file[f"Cells/{name}/PartType{kind}"] = values

    def _create_dataset(self, file: h5py.File, group: str, name: str, count: int) -> None:
        dtype, exponents, a_exponent, description = _FIELDS[name]
        shape = (count, 3) if "L" in exponents else (count,)
        to_cgs = float(np.prod([_CGS[unit] ** power for unit, power in exponents.items()]))
        _set(
            file.create_dataset(f"{group}/{name}", shape, dtype),
            {
                **{f"U_{unit} exponent": np.float32(exponents.get(unit, 0)) for unit in _CGS},
                "a-scale exponent": np.float32(a_exponent),
                "h-scale exponent": np.float32(0),
                "Conversion factor to CGS (not including cosmological corrections)": to_cgs,
                "Conversion factor to physical CGS (including cosmological corrections)": (
                    to_cgs * self.box.a**a_exponent
                ),
                "Description": description,
            },
        )


def _set(target: h5py.HLObject, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        target.attrs[name] = np.bytes_(value) if isinstance(value, str) else np.atleast_1d(value)
