"""The choice of the base level's FFT."""

from importlib import import_module

from nova_mpi.core.log import log
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import FFT, PencilFFT
from nova_mpi.parameters import Parameters


def choose_fft(comm: Comm, parameters: Parameters) -> Parameters:
    """Settles `mesh.fft`, so that a resumed run keeps its back end. Collective.

    `auto` promises the same bits on any number of ranks, whatever else is installed. Only the
    built-in FFT gives that.
    """
    if parameters.mesh.fft != "pfft":
        return parameters.replace("mesh", fft="builtin")
    with comm.agree():
        try:
            import_module("pfft.core")
        except (ImportError, ValueError) as error:  # ValueError: built for another numpy
            raise parameters.error(
                "mesh.fft", f'cannot load pfft-python ({error}). Install it, or use "builtin"'
            ) from None
    log.info("with PFFT, rounding depends on the number of ranks")
    return parameters


def make_fft(comm: Comm, n: int, name: str) -> FFT:
    """The transform of an n³ mesh, by `pfft` or `builtin`. Collective."""
    if name == "pfft":
        from nova_mpi.parallel.pfft import PFFT

        return PFFT(comm, n)
    return PencilFFT(comm, n)
