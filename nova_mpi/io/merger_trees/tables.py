"""Merger trees in memory: whole, or spread over ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box
from nova_mpi.io.table_files import Share


class Forest(NamedTuple):
    """One rank's trees. Pointers count from the start of each tree."""

    halos: Share  # whole trees
    scale_factors: np.ndarray
    box: Box  # at the last snapshot


@dataclass(frozen=True)
class Trees:
    """Every halo of every snapshot, in comoving Mpc/h, Msun/h and km/s. See docs/trees.md.

    A node is a row of `halos`, and the columns that point to other halos hold nodes, or −1.
    """

    halos: np.ndarray  # tree by tree, and the latest first within each
    scale_factors: np.ndarray  # by `halos["snapshot"]`
    box: Box  # at the last snapshot

    def find(self, row: int, snapshot: int = -1) -> int:
        """The node of a row of a snapshot's catalogue; by default, of the last."""
        count = len(self.scale_factors)
        if not -count <= snapshot < count:
            raise InputError(f"snapshot {snapshot}: the trees have {count}, counted from 0")
        then = self.halos["snapshot"] == snapshot % count
        if not len(found := np.flatnonzero(then & (self.halos["row"] == row))):
            raise InputError(
                f"halo {row}: snapshot {snapshot % count} has {then.sum()} halos, counted from 0"
            )
        return int(found[0])

    def main_branch(self, node: int) -> np.ndarray:
        """The node, its main progenitor, and so on back in time."""
        return self._follow(node, "main_progenitor")

    def progenitors(self, node: int) -> np.ndarray:
        """The nodes that it descends from directly: the main one, then the heaviest first."""
        return self._follow(self.halos["main_progenitor"][node], "next_progenitor")

    def ancestors(self, node: int) -> np.ndarray:
        """The node and all that it descends from, each before its own progenitors."""
        found = [node]
        for descendant in found:
            found += self.progenitors(descendant).tolist()
        return np.array(found)

    def _follow(self, node: int, pointer: str) -> np.ndarray:
        found, following = [], self.halos[pointer]
        while node >= 0:
            found.append(node)
            node = following[node]
        return np.array(found, np.int64)
