"""A catalogue in memory: whole, or spread over ranks."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nova_mpi.core.particles import Box
from nova_mpi.io.table_files import Share


class Findings(NamedTuple):
    """One rank's part of a catalogue."""

    groups: Share
    halos: Share
    ids: Share
    box: Box
    settings: dict[str, Any]


@dataclass(frozen=True)
class Catalogue:
    """Structured arrays in comoving Mpc/h, Msun/h and peculiar km/s. See docs/halos.md."""

    groups: np.ndarray  # friends-of-friends groups, the largest first
    halos: np.ndarray  # self-bound halos and subhalos, group by group
    ids: np.ndarray  # of all groups' members
    box: Box
    settings: dict[str, Any]  # how the halos were found

    def members(self, halo: int) -> np.ndarray:
        """The particle IDs of `halos[halo]`, from the centre outwards."""
        return self.ids[self.halos["offset"][halo] :][: self.halos["size"][halo]]

    def group_members(self, group: int) -> np.ndarray:
        """The particle IDs of `groups[group]`: those of its halos, then the unbound."""
        return self.ids[self.groups["offset"][group] :][: self.groups["size"][group]]
