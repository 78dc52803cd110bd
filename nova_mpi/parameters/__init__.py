"""What a parameter file may hold."""

from nova_mpi.parameters.schema import Parameters

__all__ = ["Parameters"]
