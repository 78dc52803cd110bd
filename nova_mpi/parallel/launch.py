"""Starting MPI under the job's launcher.

Importing this module starts neither MPI nor numpy.
"""

import os
import sys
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
