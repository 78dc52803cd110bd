"""Reading Gadget HDF5, as Gadget-2/3/4, SWIFT, MUSIC, monofonIC and this code write it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.io.hdf5_header import Attributes, read_header
from nova_mpi.io.own_group import FORMAT_VERSION
from nova_mpi.io.source import (
    Segment,
    Source,
    join_pieces,
    sibling_pieces,
)


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path}: the HDF5 file is truncated or damaged: {error}") from None


class _Dataset(NamedTuple):
    path: Path
    name: str

    def read(self, start: int, stop: int) -> np.ndarray:
        with _open(self.path) as file:
            _require_filters(self.path, file[self.name])
            return file[self.name][start:stop]


def _require_filters(path: Path, dataset: h5py.Dataset) -> None:
    """Without its filter, HDF5 reports a compressed dataset just as it does a damaged one."""
    layout = dataset.id.get_create_plist()
    for number, *_, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers most filters
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{path}: {dataset.name} is compressed with the HDF5 filter {number} "
                f"({name.decode(errors='replace').partition(';')[0]}), which h5py lacks. Install "
                "hdf5plugin, or undo it with `h5repack -f NONE` where the file was written"
            )


def _require_sources(path: Path, dataset: h5py.Dataset) -> None:
    """SWIFT's virtual datasets read as zeros where a piece is missing."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if not (piece := path.parent / source.file_name).exists():
            raise InputError(f"{piece}: this piece is missing; {path.name} refers to it")


def scan(path: Path) -> Source:
    """Checks the headers and shapes of all the pieces."""
    with _open(path) as file:
        _check_version(path, file)
        is_ours = "NovaMPI" in file
        if "Header" not in file or "NumPart_ThisFile" not in file["Header"].attrs:
            raise InputError(f"{path}: not a file of particles: it has no Header/NumPart_ThisFile")
        totals = np.ravel(file["Header"].attrs.get("NumPart_Total", [])).astype(np.int64).tolist()
        paths = sibling_pieces(path, int(Attributes(file)("NumFilesPerSnapshot") or 1))
    pieces = []
    for piece in paths:
        with _open(piece) as file:
            pieces.append((piece, read_header(piece, file), list(_segments(piece, file))))
    return replace(join_pieces("Gadget HDF5", pieces, totals), is_ours=is_ours)


def _check_version(path: Path, file: h5py.File) -> None:
    version = file["NovaMPI"].attrs.get("format_version", 0) if "NovaMPI" in file else 0
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version:g} is newer than this nova-mpi reads "
            f"({FORMAT_VERSION}): upgrade nova-mpi"
        )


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
                _require_sources(path, file[name])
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
