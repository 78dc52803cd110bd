"""From a group's members to its rows of the catalogue."""

from typing import NamedTuple

import numpy as np

from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.halos.properties import measure_members
from nova_mpi.halos.settings import Settings
from nova_mpi.halos.substructure import Group
from nova_mpi.io.catalogue import GROUP, HALO


class Split(NamedTuple):
    """One group, before the ranks have agreed on any offsets."""

    group: np.ndarray  # one row
    halos: np.ndarray  # if none is bound, one row for the whole group stands in
    order: np.ndarray  # of the members: each halo's from its centre outwards, then the unbound


def split_group(members: Particles, box: Box, spacing: float, settings: Settings) -> Split:
    """`spacing` is that of the lightest particles, in Mpc/h."""
    group = Group(members, box, settings.softening * spacing)
    summary = np.zeros(1, GROUP)
    summary["size"], summary["mass"] = members.size, group.mass.sum()
    momentum = np.einsum("i,ij", group.mass, members.momentum)
    summary["velocity"] = momentum / group.mass.sum() * box.velocity_unit
    clumps = group.halos(settings.min_members, settings.unbind)
    summary["halos"] = len(clumps)

    clumps = clumps or [group.clump(np.arange(members.size, dtype=np.int32))]
    del group
    halos = np.zeros(len(clumps), HALO)
    rows = np.concatenate(
        [c.rows[measure_members(halo, c, box)] for halo, c in zip(halos, clumps, strict=True)]
    )
    halos["position"] = from_fixed_point(members.position[[c.centre for c in clumps]]) * box.size
    halos["offset"] = np.cumsum(halos["size"]) - halos["size"]
    unbound = np.delete(np.arange(members.size, dtype=np.int32), rows)
    return Split(summary, halos, np.append(rows, unbound))
