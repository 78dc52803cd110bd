"""The group `NovaMPI` of a file of particles: its format, and all that made it."""

from pathlib import Path
from typing import Any, NamedTuple

import h5py

from nova_mpi import __version__
from nova_mpi.core.particles import Box
from nova_mpi.io.hdf5 import open_hdf5

# Format 2 adds radiation and w0–wa to the header. A file without them is still written as format
# 1, which every release reads right.
FORMAT_VERSION = 2

Record = dict[str, Any]  # numbers, texts and lists of them, so that JSON holds it as well as HDF5


class Maker(NamedTuple):
    parameters: str = ""  # the run's, as TOML
    provenance: Record | None = None


def write_own_group(file: h5py.File, box: Box, maker: Maker) -> None:
    # Not called Parameters: yt and pynbody would look there for the cosmology.
    own = file.create_group("NovaMPI")
    own.attrs.update(
        format="snapshot",
        format_version=1 if box.cosmology.is_plain else FORMAT_VERSION,
        code_version=__version__,
        parameters=maker.parameters,
    )
    if maker.provenance is not None:
        own.create_group("Provenance").update(maker.provenance)


def read_maker(path: Path) -> Maker:
    """Empty for another code's file."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return Maker()
    with open_hdf5(path) as file:
        if "NovaMPI" not in file:
            return Maker()
        own, record = file["NovaMPI"], None
        if "Provenance" in own:
            record = {name: _value(dataset) for name, dataset in own["Provenance"].items()}
        return Maker(own.attrs.get("parameters", ""), record)


def _value(dataset: h5py.Dataset) -> Any:
    value = (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[()]
    return value if isinstance(value, str) else value.tolist()
