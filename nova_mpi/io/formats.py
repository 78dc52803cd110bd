"""Finding the files that a path means, and telling their format from their content."""

from collections.abc import Sequence
from pathlib import Path

import h5py

from nova_mpi.core.errors import InputError
from nova_mpi.core.wrappers import refuse_wrapped
from nova_mpi.io import gadget_binary, gadget_hdf5, grafic
from nova_mpi.io.source import Source

_FIRST_PIECES = (".0.hdf5", ".0.h5", ".0")


def scan(path: str | Path, zoom_levels: Sequence[Path] = (), padding: Sequence[int] = ()) -> Source:
    """Detects the format, finds all the pieces, and checks their headers and sizes."""
    try:
        found = _find(Path(path))
        if grafic.recognises(found):
            return grafic.scan([found, *zoom_levels], padding)
        if zoom_levels:
            raise InputError(f"{found}: not GRAFIC, so it takes no initial_conditions.zoom_levels")
        if gadget_binary.recognises(found):
            return gadget_binary.scan(found)
        if h5py.is_hdf5(found):
            return gadget_hdf5.scan(found)
        if found.stat().st_size == 0:
            raise InputError(f"{found}: the file is empty")
        with found.open("rb") as file:
            refuse_wrapped(found, file.read(512))
        raise InputError(f"{found}: unknown format: not Gadget HDF5, Gadget binary or GRAFIC")
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from None


def _find(path: Path) -> Path:
    """A file or a GRAFIC directory, given that, the stem of its pieces or their directory."""
    if path.is_dir() and not grafic.recognises(path):
        if levels := sorted(filter(grafic.recognises, path.glob("*/"))):
            raise InputError(
                f"{path}: it holds the GRAFIC levels {', '.join(level.name for level in levels)}. "
                "Give the whole box as initial_conditions.path, and any patches as zoom_levels"
            )
        firsts = sorted(piece for end in _FIRST_PIECES for piece in path.glob(f"*{end}"))
        if len(firsts) != 1:
            raise InputError(
                f"{path}: a directory with neither GRAFIC's ic_velcx nor the pieces of exactly "
                "one snapshot. Name a file"
            )
        return firsts[0]
    names = [Path(f"{path}{end}") for end in ("", ".hdf5", ".h5", *_FIRST_PIECES)]
    if path.suffix in (".hdf5", ".h5"):
        names.append(path.with_suffix(f".0{path.suffix}"))
    found = next(filter(Path.exists, names), None)
    if found is None:
        raise InputError(f"{path}: no such file or directory")
    if not (found.is_file() or found.is_dir()):
        raise InputError(f"{found}: not a regular file")
    return found
