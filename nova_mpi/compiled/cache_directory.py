"""Where compiled kernels are kept, and when old ones go."""

import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

KEPT = 8  # directories in one place, however old; a cluster may have several types of CPU
_DAY = 86400.0
_UNUSED = 3 * _DAY  # after which the others are removed
# Marks a directory as ours to remove, and tells backup programs to skip it.
_TAG, _TAG_TEXT = "CACHEDIR.TAG", b"Signature: 8a477f597d28d172789f06886806bc55\n# nova-mpi\n"


def cache_roots() -> list[Path]:
    """In order of preference. None of them is in the installation."""
    chosen = os.environ.get("NOVA_MPI_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "nova-mpi")  # noqa: PTH111
    return [Path(root).absolute() for root in (chosen, usual) if root]


def note_use(directory: Path) -> None:
    """At most once a day, or every rank of every job would write to the file system."""
    with suppress(OSError):
        if time.time() - directory.stat().st_mtime > _DAY:
            os.utime(directory)


def create(directory: Path) -> None:
    """Makes a directory for new kernels. The one process that does so removes stale ones."""
    with suppress(FileExistsError):
        directory.mkdir(parents=True)
        (directory / _TAG).write_bytes(_TAG_TEXT)
        _remove_stale(directory.parent)


def _remove_stale(root: Path) -> None:
    """A job that loses its directory all the same only has to compile again."""
    last_use = {}
    for path in root.iterdir():
        with suppress(OSError):
            if re.search("-[0-9a-f]{16}$", path.name) and (path / _TAG).read_bytes() == _TAG_TEXT:
                last_use[path] = path.stat().st_mtime
    for path in sorted(last_use, key=last_use.__getitem__)[:-KEPT]:
        if time.time() - last_use[path] > _UNUSED:
            shutil.rmtree(path, ignore_errors=True)
