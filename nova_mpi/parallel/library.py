"""Loading the MPI library. The first import of this module starts MPI, unless that is put off."""

import os

import mpi4py

from nova_mpi.core.errors import NovaError

__all__ = ["MPI"]


def _advice() -> str:
    if any(name in os.environ for name in ("CRAYPE_VERSION", "CRAY_MPICH_DIR", "PE_ENV")):
        return (
            "On a Cray, use `module swap cray-mpich cray-mpich-abi` and put "
            "$CRAY_LD_LIBRARY_PATH on LD_LIBRARY_PATH, or build mpi4py with the site's compiler: "
            "`MPICC='cc -shared' pip install --force-reinstall --no-binary mpi4py mpi4py`"
        )
    return (
        "On a cluster, load your site's MPI module. On a machine of your own, `pip install mpich`"
    )


# By default mpi4py asks for THREAD_MULTIPLE, for which Open MPI may give up its fast transport.
# A level that the caller's script has set stays.
if "thread_level" not in vars(mpi4py.rc):
    mpi4py.rc.thread_level = "funneled"

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise NovaError(f"no MPI library was found. {_advice()}") from error
