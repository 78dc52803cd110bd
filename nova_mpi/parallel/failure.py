"""How a job ends when one rank fails. Importing this module does not start MPI."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from nova_mpi.core.errors import NovaError

if TYPE_CHECKING:
    from mpi4py import MPI

    from nova_mpi.parallel.comm import Comm

PATIENCE_SECONDS = 30.0  # for the other ranks to report the same failure


@contextmanager
def failing_together(comm: "Comm") -> Iterator[None]:
    """Aborts the job on a failure that other ranks do not share, since they would wait for ever.

    A `NovaError` that all ranks raise passes through, for the caller to handle.
    """
    if comm.size == 1:
        yield
        return
    # Messages of its own: the other ranks may be in the middle of any collective on `comm`.
    roll_call, request = comm.mpi.Idup()
    _completes(request, float("inf"))
    try:
        yield
    except (NovaError, SystemExit) as error:
        if not _completes(roll_call.Ibarrier(), PATIENCE_SECONDS):
            _abort(comm, f"error on rank {comm.rank}: {error}")
        raise
    except KeyboardInterrupt:
        _abort(comm, "interrupted" if comm.is_root else "")
    except Exception:
        _abort(comm, f"error on rank {comm.rank}:\n{traceback.format_exc()}")
    finally:
        roll_call.Free()


def _completes(request: "MPI.Request", seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _abort(comm: "Comm", message: str) -> NoReturn:
    print(message, file=sys.__stderr__, flush=True)  # even from a rank that is kept quiet
    time.sleep(0.2)  # launchers drop the output that they have not yet forwarded
    comm.mpi.Abort(1)
    os._exit(1)
