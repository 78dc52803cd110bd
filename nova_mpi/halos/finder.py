"""The halo finder: groups → bound halos → spherical overdensities → flags."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.halos import spurious
from nova_mpi.halos.distributed import Domain, sums_before
from nova_mpi.halos.fof import friends_of_friends
from nova_mpi.halos.overdensity import measure_overdensities
from nova_mpi.halos.properties import measure_members
from nova_mpi.halos.substructure import Group
from nova_mpi.io.catalogue import GROUP, HALO, Findings, Share
from nova_mpi.parallel.comm import Comm

_ZOOM_RATIO = 7.5  # of masses: a zoom has 8 at least, and dark matter over gas is about 5.4


@dataclass(frozen=True)
class Settings:
    """Lengths are in mean particle spacings."""

    linking_length: float = 0.2
    min_members: int = 20
    unbind: bool = True
    softening: float = 0.02  # Plummer's, for binding energies


class _Split(NamedTuple):
    """One group, before the ranks have agreed on any numbering."""

    group: np.ndarray  # one row
    halos: np.ndarray  # if none is bound, one row for the whole group stands in
    ids: np.ndarray


def find_halos(
    comm: Comm,
    particles: Particles,
    box: Box,
    settings: Settings | None = None,
    origin: spurious.Origin | None = None,
) -> Findings:
    """Takes any share of the particles, and leaves them as they are. Collective."""
    settings, origin = settings or Settings(), origin or spurious.Origin()
    spacing = finest_spacing(comm, particles, box)
    length = settings.linking_length * spacing / box.size
    domain = Domain(comm, particles, length)
    found = friends_of_friends(domain, length, settings.min_members)
    found.sort(key=lambda members: (-members.size, members.ids.min()))
    splits = [_split(members, box, spacing, settings) for members in found]
    groups = np.concatenate([np.empty(0, GROUP), *(split.group for split in splits)])
    halos = np.concatenate([np.empty(0, HALO), *(split.halos for split in splits)])
    ids = np.concatenate([np.empty(0, np.uint64), *(split.ids for split in splits)])
    least_ids = np.array([split.ids.min() for split in splits], np.uint64)
    del found, splits

    group_index = _number_groups(comm, groups, least_ids)
    rows_of_group = np.maximum(groups["halos"], 1)
    parent, place = _places(rows_of_group)
    bound = groups["halos"][parent] > 0
    halo_index = np.where(bound, groups["first_halo"][parent] + place, -1)
    starts = (np.cumsum(groups["size"]) - groups["size"])[parent] + halos["offset"]
    members = list(map(slice, starts, starts + halos["size"]))
    halos["group"] = group_index[parent]
    halos["offset"] += groups["offset"][parent]

    measure_overdensities(comm, halos, halo_index, domain.particles, box)
    halos["sphericity"] = spurious.protohalo_sphericities(comm, origin, ids, members)
    spurious.flag(halos, bound, origin.limit_mass)
    for name in set(GROUP.names or ()) & set(HALO.names or ()) - {"size", "mass", "velocity"}:
        groups[name] = halos[name][place == 0]

    group_of_id, place_of_id = _places(groups["size"])
    return Findings(
        Share(group_index, groups),
        Share(halo_index[bound], halos[bound]),
        Share(groups["offset"][group_of_id] + place_of_id, ids),
        box,
        asdict(settings) | {"limit_mass": origin.limit_mass},
    )


def finest_spacing(comm: Comm, particles: Particles, box: Box) -> float:
    """The mean spacing in Mpc/h; in a zoom, that of the lightest particles. Collective."""
    if particles.equal_masses:
        return box.mean_spacing
    lightest = comm.min(float(particles.mass.min(initial=np.inf)))
    heaviest = comm.max(float(particles.mass.max(initial=0)))
    return box.mean_spacing * (lightest ** (1 / 3) if heaviest > _ZOOM_RATIO * lightest else 1)


def _places(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items in consecutive runs of these sizes: each one's run, and its place in that."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def _split(members: Particles, box: Box, spacing: float, settings: Settings) -> _Split:
    group = Group(members, box, settings.softening * spacing)
    clumps = group.halos(settings.min_members, settings.unbind)
    summary = np.zeros(1, GROUP)
    summary["size"], summary["mass"], summary["halos"] = members.size, group.mass.sum(), len(clumps)
    summary["velocity"] = np.average(group.v, axis=0, weights=group.mass)

    clumps = clumps or [group.clump(np.arange(members.size))]
    halos = np.zeros(len(clumps), HALO)
    rows = np.concatenate(
        [c.rows[measure_members(halo, c, box)] for halo, c in zip(halos, clumps, strict=True)]
    )
    halos["position"] = from_fixed_point(members.position[[c.centre for c in clumps]]) * box.size
    halos["offset"] = np.cumsum(halos["size"]) - halos["size"]
    return _Split(summary, halos, np.append(members.ids[rows], np.delete(members.ids, rows)))


def _number_groups(comm: Comm, groups: np.ndarray, least_ids: np.ndarray) -> np.ndarray:
    """Each group's place by falling size, then by least ID. Sets `offset` and `first_halo`."""
    ones = np.ones(len(groups), np.int64)
    keys = ((2**31 - groups["size"]) << 32 | sums_before(comm, least_ids, ones)).astype(np.uint64)
    groups["offset"] = sums_before(comm, keys, groups["size"])
    groups["first_halo"] = np.where(groups["halos"], sums_before(comm, keys, groups["halos"]), -1)
    return sums_before(comm, keys, ones)
