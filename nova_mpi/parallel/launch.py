"""Starting MPI under the job's launcher.

Importing this module starts neither MPI nor numpy.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

import mpi4py

from nova_mpi.core.errors import NovaError
from nova_mpi.core.process import limit_threads

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm

# Where each launcher says how many processes it started. srun is last, since mpirun may use it.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "PMI_SIZE": "an MPICH-style launcher",
    "SLURM_STEP_NUM_TASKS": "srun",
}
MPIRUN = re.compile(r"mpirun|mpiexec|orterun|orted|prte|hydra_")  # the names of its processes
_STEP_VARIABLES = ("PMI_", "PMIX_", "SLURM_STEP")  # how the names of a task's variables begin


def join_job() -> "Comm":
    """Starts MPI, and checks that the launcher belongs to it.

    A launcher from another MPI starts N programs that each believe they are alone.
    """
    limit_threads()
    with _outside_the_step() if _typed_into_a_slurm_shell() else nullcontext():
        variable = next((name for name in _LAUNCHERS if name in os.environ), None)
        # MPICH aborts as it starts under Open MPI's mpirun, so that case is caught before.
        delayed = variable == "OMPI_COMM_WORLD_SIZE" and "mpi4py.MPI" not in sys.modules
        if delayed:
            mpi4py.rc(initialize=False, finalize=True)
        from nova_mpi.parallel.library import MPI

        vendor, version = MPI.get_vendor()
        if delayed and vendor != "MPICH":
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    if variable and (
        not MPI.Is_initialized() or (MPI.COMM_WORLD.size == 1 and os.environ[variable] != "1")
    ):
        raise NovaError(
            f"{_LAUNCHERS[variable]} started {os.environ[variable]} processes that cannot see "
            f"each other: mpi4py has loaded {vendor} {'.'.join(map(str, version))}. Use that "
            "library's own mpirun, or give srun an --mpi option that it supports"
            + ", and set I_MPI_PMI_LIBRARY to SLURM's libpmi2.so"
            * vendor.startswith("Intel")
        )
    from nova_mpi.parallel.comm import world

    return world()


def _typed_into_a_slurm_shell() -> bool:
    """Whether this is a serial command in the shell of `srun --pty`.

    That shell is one task of a step, and hands the step's variables down to every command.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    import psutil

    process = psutil.Process()
    with suppress(psutil.Error):
        for depth, parent in enumerate(process.parents()):
            if MPIRUN.match(parent.name()):
                return False
            if parent.name().startswith("slurmstepd"):
                # The tasks of a further srun inherit the shell's variables, but not its terminal.
                return depth > 0 and process.terminal() is not None
    return True


@contextmanager
def _outside_the_step() -> Iterator[None]:
    """Or MPI would wait for the step's other tasks."""
    names = [name for name in os.environ if name.startswith(_STEP_VARIABLES)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
