"""HDF5 files of tables, which catalogues and merger trees both are. Reading needs no MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np

from nova_mpi import __version__
from nova_mpi.core import units
from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box
from nova_mpi.io.atomic import publish, temporary_name, writing
from nova_mpi.io.background import background_attributes, stored_background
from nova_mpi.io.hdf5 import open_hdf5

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm

CHUNK_BYTES = 1 << 23  # of a table, that the writer holds at a time


class Share(NamedTuple):
    """One rank's rows of a table, and their increasing places in the whole."""

    places: np.ndarray
    rows: np.ndarray


class Table(NamedTuple):
    share: Share
    datasets: Callable[[np.ndarray], Mapping[str, np.ndarray]]  # of some rows, by name


class Format(NamedTuple):
    name: str
    version: int  # the newest
    title: str

    def recognises(self, path: Path) -> bool:
        if path.is_file():
            with suppress(OSError), open_hdf5(path) as file:
                return "NovaMPI" in file and file["NovaMPI"].attrs.get("format") == self.name
        return False

    @contextmanager
    def open(self, path: Path) -> Iterator[h5py.File]:
        if not self.recognises(path):
            cause = f"not a whole {self.title} of nova-mpi" if path.exists() else "no such file"
            raise InputError(f"{path}: {cause}")
        with open_hdf5(path) as file:
            if (version := file["NovaMPI"].attrs["format_version"]) > self.version:
                raise InputError(
                    f"{path}: format_version: {self.name} format {version} is newer than the "
                    f"{self.version} that nova-mpi {__version__} reads"
                )
            try:
                yield file
            except (KeyError, OSError) as error:
                raise InputError(f"{path}: the file is damaged: {error}") from None

    def write_header(self, file: h5py.File, box: Box, length_unit: float = 1.0) -> None:
        """The groups `Header` and `NovaMPI`. `length_unit` is in Mpc/h."""
        file.create_group("Header").attrs.update(
            {
                "NumFiles": 1,
                "Time": box.a,
                "Redshift": 1 / box.a - 1,
                "BoxSize": box.size / length_unit,
                **background_attributes(box.cosmology),
                "UnitLength_in_cm": units.MPC_IN_CM * length_unit,
                "UnitMass_in_g": units.GADGET_MASS * units.SOLAR_MASS_IN_G,
                "UnitVelocity_in_cm_per_s": units.KM_IN_CM,
            }
        )
        own = file.create_group("NovaMPI").attrs
        own.update(format=self.name, format_version=self.version, code_version=__version__)
        own.update(particle_count=box.particle_count, particle_mass=box.particle_mass)


def length_unit(file: h5py.File) -> float:
    """In Mpc/h."""
    return float(file["Header"].attrs["UnitLength_in_cm"] / units.MPC_IN_CM)


def read_box(file: h5py.File) -> Box:
    header, own = file["Header"].attrs, file["NovaMPI"].attrs
    return Box(
        stored_background(header),
        float(header["BoxSize"] * length_unit(file)),
        float(header["Time"]),
        int(own["particle_count"]),
        float(own["particle_mass"]),
    )


def write_tables(
    comm: Comm,
    path: Path,
    write_header: Callable[[h5py.File, dict[str, int]], None],
    tables: Mapping[str, Table],
    omit_empty: bool = False,
) -> None:
    """A group for each table, through rank 0. The header is told their lengths. Collective."""
    totals = {name: comm.sum(len(table.share.places)) for name, table in tables.items()}
    with comm.agree(), writing(path):
        if comm.is_root:
            with open_hdf5(temporary_name(path), "w") as file:
                for name in tables:
                    file.create_group(name)
                write_header(file, totals)
    for name, ((places, rows), datasets) in tables.items():
        step = max(1, CHUNK_BYTES // (places.itemsize + rows.itemsize))
        for start in range(0, max(totals[name], not omit_empty), step):
            chunk = slice(*np.searchsorted(places, [start, start + step]))
            to_root = np.zeros(chunk.stop - chunk.start, np.int32)
            index, arrived = comm.route(to_root, places[chunk], rows[chunk])
            with comm.agree(), writing(path):
                if comm.is_root:
                    values = datasets(arrived[np.argsort(index, kind="stable")])
                    with open_hdf5(temporary_name(path), "r+") as file:
                        _store(file[name], values, start, totals[name])
    with comm.agree(), writing(path):
        if comm.is_root:
            publish(path)


def _store(table: h5py.Group, datasets: Mapping[str, np.ndarray], start: int, total: int) -> None:
    for name, values in datasets.items():
        kind = "u1" if values.dtype == bool else values.dtype
        dataset = table.require_dataset(name, (total, *values.shape[1:]), kind)
        if values.size:
            dataset[start : start + len(values)] = values.astype(kind, copy=False)
