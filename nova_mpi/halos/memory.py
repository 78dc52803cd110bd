"""What the finder takes of memory beyond the particles themselves, and what there is to take."""

import resource
import socket
from typing import NamedTuple

import numpy as np
import psutil

from nova_mpi.core.particles import Box
from nova_mpi.initial_conditions.resources import node_memory
from nova_mpi.io.catalogue import Share
from nova_mpi.parallel.comm import Comm

PARTICLE_BYTES = 12  # the index along the curve while it is sorted; later, groups and their IDs
MEMBER_BYTES = 220  # for each member of a group that is being split
RANK_BYTES = 60 << 20  # a batch, and the kernels
_HEAVIEST_GROUP = 3e15  # Msun/h
_LARGEST_SHARE = 0.05  # of a small box's particles, in its largest group
_LEAST_SAMPLE = 1 << 16


class Spare(NamedTuple):
    """Bytes that are still free."""

    node: int  # on this rank's node
    ranks: int  # that share them
    own: float  # under this process's own limits

    @property
    def share(self) -> int:
        return int(min(self.node // self.ranks, self.own))


def spare_memory(comm: Comm) -> Spare:
    """Collective."""
    host, held = socket.gethostname(), psutil.Process().memory_info()
    neighbours = [rss for name, rss in comm.allgather((host, held.rss)) if name == host]
    free = min(node_memory() - sum(neighbours), psutil.virtual_memory().available)
    own, data = np.inf, getattr(held, "data", 0)  # only Linux tells
    for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            own = min(own, limit - used)
    return Spare(max(free, 0), len(neighbours), max(own, 0))


def finder_bytes(box: Box, ranks: int) -> int:
    """The finder's peak over all ranks at a = 1, on top of the particles that it is given."""
    largest = min(_LARGEST_SHARE * box.particle_count, _HEAVIEST_GROUP / box.particle_mass)
    return least_finder_bytes(box, ranks) + int(MEMBER_BYTES * largest)


def least_finder_bytes(box: Box, ranks: int) -> int:
    """The same, if large groups are split from samples."""
    return PARTICLE_BYTES * box.particle_count + RANK_BYTES * ranks


def members_that_fit(comm: Comm, sizes: Share) -> int:
    """The size up to which groups can be split whole, if the largest meet on a node. Collective."""
    spare = spare_memory(comm)
    first = sizes.rows[sizes.places < comm.max(spare.ranks)]
    largest = np.sort(np.concatenate([[0], *comm.allgather(first)]))[::-1]
    needed = MEMBER_BYTES * largest[: spare.ranks]
    if not comm.any(needed.sum() > spare.node or needed[0] > spare.own):
        return int(largest[0])
    # A power of two, so that the same job on the same machine is likely to choose the same.
    return 1 << int(comm.min(max(_LEAST_SAMPLE, spare.share // MEMBER_BYTES))).bit_length() - 1
