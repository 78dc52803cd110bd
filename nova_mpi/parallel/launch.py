"""The job around the ranks: its launcher, its threads, and how it ends when one rank fails.

Importing this module starts neither MPI nor numpy.
"""

import gc
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import mpi4py

from nova_mpi.core.errors import NovaError

if TYPE_CHECKING:
    from mpi4py import MPI

    from nova_mpi.parallel.comm import Comm

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Where each launcher says how many processes it started. srun is last, since mpirun may use it.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "PMI_SIZE": "an MPICH-style launcher",
    "SLURM_STEP_NUM_TASKS": "srun",
}
PATIENCE_SECONDS = 30.0  # for the other ranks to report the same failure


def limit_threads() -> None:
    """One thread for libraries that load from now on, unless the user has asked for more."""
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")


@contextmanager
def long_lived() -> Iterator[None]:
    """Hides what the block creates from the garbage collector, for good.

    Imports make many objects that last to the end. Searching them again and again, and
    once more at exit, would take a quarter of the start-up time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def join_job() -> "Comm":
    """Starts MPI, and checks that the launcher belongs to it.

    A launcher from another MPI starts N programs that each believe they are alone.
    """
    limit_threads()
    variable = next((name for name in _LAUNCHERS if name in os.environ), None)
    # MPICH aborts as it starts under Open MPI's mpirun, so that case is caught before.
    delayed = variable == "OMPI_COMM_WORLD_SIZE" and "mpi4py.MPI" not in sys.modules
    if delayed:
        mpi4py.rc(initialize=False, finalize=True)
    from nova_mpi.parallel.comm import MPI, world

    vendor, version = MPI.get_vendor()
    if delayed and vendor != "MPICH":
        MPI.Init_thread()
    if variable and (
        not MPI.Is_initialized() or (world().size == 1 and os.environ[variable] != "1")
    ):
        raise NovaError(
            f"{_LAUNCHERS[variable]} started {os.environ[variable]} processes that cannot see "
            f"each other: mpi4py has loaded {vendor} {'.'.join(map(str, version))}. Use that "
            "library's own mpirun, or give srun an --mpi option that it supports"
        )
    return world()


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
