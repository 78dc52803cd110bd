"""Keeping a second job out of a directory."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from socket import gethostname

from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.io.names import LOCK
from nova_mpi.parallel.comm import Comm


@contextmanager
def locked(comm: Comm, directory: Path) -> Iterator[None]:
    """Creates the directory. The lock ends with rank 0's process, however that ends. Collective."""
    with ExitStack() as stack:
        comm.on_root(lambda: _lock(directory, stack))
        yield


def _lock(directory: Path, stack: ExitStack) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context((directory / LOCK).open("a+b", buffering=0))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        holder = file.read().decode(errors="replace")
        raise NovaError(f"{directory}: another job is writing here ({holder})") from None
    except OSError as error:
        log.warning(f"{directory}: no lock keeps a second job out: {error.strerror}")
    file.truncate(0)
    file.write(f"process {os.getpid()} on {gethostname()}".encode())
