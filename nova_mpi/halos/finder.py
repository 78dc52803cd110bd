"""The halo finder: groups → bound halos → spherical overdensities → flags."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.halos import spurious
from nova_mpi.halos.fof import Groups, friends_of_friends
from nova_mpi.halos.members import whole_groups
from nova_mpi.halos.memory import members_that_fit
from nova_mpi.halos.overdensity import measure_overdensities
from nova_mpi.halos.sampling import draw_sample, extend_split
from nova_mpi.halos.segments import ranges
from nova_mpi.halos.settings import Settings
from nova_mpi.halos.splitting import Split, split_group
from nova_mpi.io.catalogue import GROUP, HALO, Findings, Share
from nova_mpi.io.read_back import Rounding
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import sums_before

_ZOOM_RATIO = 7.5  # of masses: a zoom has 8 at least, and dark matter over gas is about 5.4


class _Rows(NamedTuple):
    """Some groups, with their halos. Offsets count from the start of each group."""

    numbers: np.ndarray
    groups: np.ndarray
    halos: np.ndarray
    ids: np.ndarray  # of the whole groups


def find_halos(
    comm: Comm,
    particles: Particles,
    box: Box,
    settings: Settings | None = None,
    origin: spurious.Origin | None = None,
    as_stored: Rounding | None = None,
) -> Findings:
    """Takes any share of the particles, and neither moves nor copies them all. Collective.

    `as_stored` rounds momenta as a snapshot does, so that a run's own particles give the
    catalogue that their snapshot would.
    """
    settings, origin = settings or Settings(), origin or spurious.Origin()
    spacing = finest_spacing(comm, particles, box)
    length = settings.linking_length * spacing / box.size
    linked = friends_of_friends(comm, particles, length, settings.min_members)
    limit = settings.max_members or members_that_fit(comm, linked.sizes)
    sampled = comm.sum(int((linked.sizes.rows > limit).sum()))
    settings = replace(settings, max_members=limit if sampled else 0)
    if sampled:
        log.warning(
            f"groups of over {limit:,} members ({sampled} of them) are split from samples of that "
            "size, and lose their smallest subhalos. `nova-mpi halos --max-members` sets the limit"
        )
    splitter = _Splitter(comm, box, spacing, settings, origin, as_stored)
    large, large_ids = splitter.sampled_groups(particles, linked, sampled)
    empty = (np.empty(0, kind) for kind in (np.int64, GROUP, HALO, np.uint64))
    parts = [_Rows(*empty), *large, *splitter.whole_groups(particles, linked, sampled)]
    del linked
    numbers, groups, halos, ids = map(np.concatenate, zip(*parts, strict=True))
    del parts

    groups["offset"] = sums_before(comm, numbers, groups["size"])
    first_halo = sums_before(comm, numbers, groups["halos"])
    groups["first_halo"] = np.where(groups["halos"], first_halo, -1)
    rows_of_group = np.maximum(groups["halos"], 1)
    parent = np.repeat(np.arange(len(groups)), rows_of_group)
    bound = groups["halos"][parent] > 0
    halo_index = np.where(bound, ranges(first_halo, rows_of_group), -1)
    halos["group"] = numbers[parent]
    halos["offset"] += groups["offset"][parent]

    measure_overdensities(comm, halos, halo_index, particles, box)
    spurious.flag(halos, bound, origin.limit_mass)
    for name in set(GROUP.names or ()) & set(HALO.names or ()) - {"size", "mass", "velocity"}:
        groups[name] = halos[name][np.cumsum(rows_of_group) - rows_of_group]

    whole = groups[numbers >= sampled]
    members = Share(ranges(whole["offset"], whole["size"]), ids)
    if sampled:
        members = Share(*map(np.concatenate, zip(*large_ids, members, strict=True)))
    return Findings(
        Share(numbers, groups),
        Share(halo_index[bound], halos[bound]),
        members,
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


class _Splitter(NamedTuple):
    """Turns groups into rows. The public methods are collective."""

    comm: Comm
    box: Box
    spacing: float
    settings: Settings
    origin: spurious.Origin
    as_stored: Rounding | None

    def whole_groups(self, particles: Particles, linked: Groups, first: int) -> Iterator[_Rows]:
        for batch in whole_groups(self.comm, particles, linked, first):
            numbers, splits, ids = np.array(list(batch), np.int64), [], []
            for number in numbers.tolist():
                splits.append(self._split(self._rounded(batch[number])))
                ids.append(batch.pop(number).ids[splits[-1].order])
            yield self._rows(numbers, splits, np.concatenate([np.empty(0, np.uint64), *ids]))

    def sampled_groups(
        self, particles: Particles, linked: Groups, count: int
    ) -> tuple[list[_Rows], list[Share]]:
        """Rank 0 gets the rows of the first `count` groups, and each rank its own members."""
        comm, rows, ids, offset = self.comm, [], [], 0
        for number in range(count):
            members = self._rounded(particles.select(linked.rows(linked.held == number)))
            sample = draw_sample(comm, members, self.settings.max_members)
            split = self._split(sample)
            found = self._rows(np.array([number]), [split], sample.ids[split.order])
            split = split._replace(halos=found.halos)
            group, halos, places = extend_split(comm, members, sample, split, self.box)
            if comm.is_root:
                rows.append(_Rows(found.numbers, group, halos, found.ids[:0]))
            order = np.argsort(places)
            ids.append(Share(offset + places[order], members.ids[order]))
            offset += int(group["size"][0])
        return rows, ids

    def _split(self, members: Particles) -> Split:
        return split_group(members, self.box, self.spacing, self.settings)

    def _rounded(self, members: Particles) -> Particles:
        if self.as_stored:
            members.momentum[:] = self.as_stored(members.momentum)
        return members

    def _rows(self, numbers: np.ndarray, splits: list[Split], ids: np.ndarray) -> _Rows:
        groups = np.concatenate([np.empty(0, GROUP), *(split.group for split in splits)])
        halos = np.concatenate([np.empty(0, HALO), *(split.halos for split in splits)])
        first = np.repeat(np.cumsum(groups["size"]) - groups["size"], groups["halos"].clip(1))
        starts = first + halos["offset"]
        members = list(map(slice, starts, starts + halos["size"]))
        halos["sphericity"] = spurious.protohalo_sphericities(self.comm, self.origin, ids, members)
        return _Rows(numbers, groups, halos, ids)
