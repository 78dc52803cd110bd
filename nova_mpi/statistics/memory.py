"""Refusing an analysis that cannot fit in memory, before it starts."""

from nova_mpi.core.errors import InputError
from nova_mpi.halos.memory import spare_memory
from nova_mpi.initial_conditions.resources import in_bytes
from nova_mpi.parallel.comm import Comm


def require_room(
    comm: Comm, task: str, shared: float, each: float = 0, otherwise: str = ""
) -> None:
    """`task` takes `shared` bytes over all ranks and `each` on every one, beyond what they hold.

    `otherwise` is a way to need less. Collective.
    """
    needed, free = shared + each * comm.size, comm.min(spare_memory(comm).share) * comm.size
    if needed > free:
        raise InputError(
            f"{task} needs about {in_bytes(needed)} of memory, but this job has {in_bytes(free)} "
            f"free. Use more nodes{otherwise and f', or {otherwise}'}"
        )
