"""Keeping outputs off inputs. Files are compared by identity, so no spelling of a path matters."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from nova_mpi.core.errors import InputError
from nova_mpi.io.formats import scan


def endangered(doomed: Iterable[Path], inputs: Iterable[Path | None]) -> Path | None:
    """A file of the `inputs` that would be lost with the `doomed` files and directories.

    An input of particles stands for all its pieces, whether it names one, their stem or their
    directory.
    """
    if identities := set(_identities(doomed)):
        for path in filter(None, inputs):
            for file in _files(path):
                way = (file, *file.absolute().parents, *file.resolve().parents)
                if not identities.isdisjoint(_identities(way)):
                    return file
    return None


def refuse_to_replace(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Raises an error if one of the files to be written is an input. One rank is enough."""
    if file := endangered(outputs, inputs):
        raise InputError(f"{file}: is an input, and would be overwritten. Choose another output")


def prepare_file(output: Path) -> None:
    """Makes the directory of an analysis's `--output`, which may not replace particles."""
    if output.is_dir():
        raise InputError(f"{output}: is a directory; --output names a file")
    try:
        holds_particles = output.is_file() and scan(output).count > 0
    except InputError:
        holds_particles = False
    if holds_particles:
        raise InputError(f"{output}: holds particles; --output will not overwrite them")
    output.parent.mkdir(parents=True, exist_ok=True)


def _identities(paths: Iterable[Path]) -> Iterator[tuple[int, int]]:
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            yield status.st_dev, status.st_ino


def _files(path: Path) -> list[Path]:
    try:
        source = scan(path)
    except InputError:  # a table, or something that its reader will refuse
        return [path] if path.exists() else []
    files = {source.path, *(segment.path for segment in source.segments)}
    # A GRAFIC segment names a directory.
    return sorted(files | {file for folder in files for file in folder.glob("ic_*")})
