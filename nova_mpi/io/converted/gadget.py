"""Gadget's binary format 1, and Gadget-4's HDF5: lengths and masses over h, velocities over √a."""

from collections.abc import Iterator
from dataclasses import astuple
from math import sqrt
from pathlib import Path

import numpy as np

from nova_mpi.core import units
from nova_mpi.core.errors import InputError
from nova_mpi.io.converted.writer import TYPES, Rows, Writer, by_type
from nova_mpi.io.gadget_binary import GADGET_2, SIGNATURE
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.io.names import piece_paths
from nova_mpi.io.own_group import write_own_group
from nova_mpi.io.records import MARKER
from nova_mpi.io.snapshot import FIELDS, MASSES, create_datasets, gadget_attributes


class _Gadget(Writer):
    @property
    def length_unit(self) -> float:
        """In Mpc/h."""
        return 1.0 if self.options.length_unit == "Mpc/h" else 1e-3

    @property
    def side(self) -> float:
        return self.box.size * (1 / self.length_unit)

    def advice(self) -> str:
        return (
            f"Gadget needs BoxSize {self.side:.12g}, UnitLength_in_cm "
            f"{self.length_unit * units.MPC_IN_CM:.7g} and TimeBegin {self.box.a:.12g}"
        )


class Gadget1(_Gadget):
    def paths(self, path: Path) -> list[Path]:
        return [path] if self.pieces == 1 else [Path(f"{path}.{i}") for i in range(self.pieces)]

    def advice(self) -> str:
        return (
            f"AHF needs ic_filetype = {60 if self.pieces == 1 else 61}, GADGET_LUNIT = "
            f"{self.length_unit:g} and GADGET_MUNIT = {units.GADGET_MASS:g}\n{super().advice()}"
        )

    def write_piece(self, path: Path, counts: dict[int, int], rows: Iterator[Rows]) -> None:
        id_type = np.dtype("<u4" if self.id_bits <= 32 else "<u8")
        listed = {kind: 0 if self.mass_table[kind] else counts[kind] for kind in TYPES}
        # Positions, velocities, IDs and masses: the bytes of a row, and the rows by type.
        blocks = [(12, counts), (12, counts), (id_type.itemsize, counts), (4, listed)]
        with path.open("wb") as file:
            header, starts = self._header(counts).tobytes(), []
            file.write(_marker(len(header)) + header + _marker(len(header)))
            for width, held in blocks:
                starts.append(file.tell() + MARKER)
                if length := width * sum(held.values()):
                    file.write(_marker(length))
                    file.seek(length, 1)
                    file.write(_marker(length))
            for kind, start, position, velocity, ids, mass in rows:
                x = (position * self.side).astype("<f4")
                x[x >= np.float64(self.side)] = 0  # where rounding has reached the far edge
                v = (velocity / sqrt(self.box.a)).astype("<f4")
                columns = x, v, ids.astype(id_type), mass.astype("<f4")
                for offset, (width, held), column in zip(starts, blocks, columns, strict=True):
                    if held[kind]:
                        file.seek(offset + width * (start + (held[1] if kind == 2 else 0)))
                        file.write(column.tobytes())

    def _header(self, counts: dict[int, int]) -> np.ndarray:
        header, box = np.zeros((), np.dtype(GADGET_2).newbyteorder("<")), self.box
        totals = by_type(self.totals, 6, np.uint64)
        background = "omega_matter", "omega_lambda", "h", "omega_radiation", "w0", "wa"
        for name, value in {
            "counts": by_type(counts, 6, np.int32),
            "masses": by_type(self.mass_table, 6, np.float64),
            "totals": totals & 0xFFFFFFFF,
            "high_words": totals >> 32,
            "a": box.a,
            "z": 1 / box.a - 1,
            "pieces": self.pieces,
            "box": self.side,
            "signature": SIGNATURE,
            **dict(zip(background, astuple(box.cosmology), strict=True)),
        }.items():
            header[name] = value
        return header


def _marker(length: int) -> bytes:
    return length.to_bytes(MARKER, "little")


class Gadget4(_Gadget):
    def paths(self, path: Path) -> list[Path]:
        if path.suffix != ".hdf5":
            raise InputError(f"{path}: Gadget-4 opens only names that end in .hdf5")
        if self.totals[2] and self.options.types < 3:
            raise InputError("--types: the heavy particles are of type 2, which needs 3 or more")
        return piece_paths(path, self.pieces)

    def advice(self) -> str:
        return f"{super().advice()}, and to be built with NTYPES={self.options.types}"

    def write_piece(self, path: Path, counts: dict[int, int], rows: Iterator[Rows]) -> None:
        box, types = self.box, self.options.types
        shared = gadget_attributes(box, self.length_unit)
        position = FIELDS[0]._replace(to_cgs=shared["UnitLength_in_cm"])
        with open_hdf5(path, "w") as file:
            file.create_group("Header").attrs.update(
                shared,
                NumPart_ThisFile=by_type(counts, types, np.uint64),
                NumPart_Total=by_type(self.totals, types, np.uint64),
                MassTable=by_type(self.mass_table, types, np.float64),
                Time=box.a,
                Redshift=1 / box.a - 1,
                NumFilesPerSnapshot=np.int32(self.pieces),
            )
            hubble = units.HUBBLE * self.length_unit
            file.create_group("Parameters").attrs.update(
                shared, Hubble=hubble, OmegaBaryon=0.0, ComovingIntegrationOn=np.int32(1)
            )
            write_own_group(file, box, self.maker)
            datasets = {}
            for kind in filter(counts.get, TYPES):
                fields = (position, *FIELDS[1:3], *([] if self.mass_table[kind] else [MASSES]))
                datasets[kind] = create_datasets(file, fields, counts[kind], kind)
            for kind, start, x, v, ids, mass in rows:
                columns = x * self.side, v / sqrt(box.a), ids, mass
                for dataset, column in zip(datasets[kind], columns, strict=False):
                    dataset[start : start + len(ids)] = column
