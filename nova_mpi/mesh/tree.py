"""The octree of one rank: a stack of levels, rebuilt from the top down."""

import sys
from typing import Any

import numpy as np

from nova_mpi.compiled.memory import Batches
from nova_mpi.domain.stretches import Domain
from nova_mpi.mesh.fields import RECORD, Fields, inherit, migrate, to_records
from nova_mpi.mesh.islands import find_islands, whole_box
from nova_mpi.mesh.level import VOID, Level, root_level
from nova_mpi.mesh.octs import ALL
from nova_mpi.mesh.shares import Shares
from nova_mpi.mesh.subdivision import subdivide
from nova_mpi.parallel.comm import Comm

_BATCH = 1 << 14  # octs


class Tree:
    """Levels 1 to `base` cover the box; those above the base serve multigrid only.

    It takes over the `fields` of an earlier tree, on any ranks. A finer level takes up its share
    of them when it is first built.
    """

    LARGEST_HOSTED = 1 << 14  # octs of an island that one rank solves; the bits depend on it

    def __init__(self, comm: Comm, domain: Domain, base: int, fields: dict[int, Fields]) -> None:
        self.comm, self.domain, self.base = comm, domain, base
        self.fields = fields
        if comm.size > 1:
            migrate(comm, domain, base, fields)
        self.levels: dict[int, Level] = {1: root_level(comm, domain)}
        for number in range(1, base):
            level = self.levels[number]
            self.levels[number + 1] = subdivide(
                level, np.where(level.codes == VOID, 0, ALL).astype("u1")
            )
        self.fields[base] = inherit(self.levels[base], self.fields.get(base), is_base=True)
        self._islands = {base: whole_box(comm)}
        self.shares: dict[int, Shares] = {}

    def split(self, number: int, cells: np.ndarray, together: bool) -> Level | None:
        """Rebuilds the level below `number` from its split cells, whose ghosts are filled.

        Only the ranks that hold part of the level `number` need call this, and it is None on those
        that hold none of the next. But a level that all step `together` may have vast islands.
        """
        level, parent = self.levels[number], self._islands[number]
        old = self.levels.pop(number + 1, None)
        table = old.table if old else None
        del old
        if together or len(parent.hosts) or cells.any():
            child = subdivide(level, cells)
            found = find_islands(child, parent, self.LARGEST_HOSTED if together else sys.maxsize)
            if together or child.size > 1:
                self.levels[number + 1] = child
                self._islands[number + 1], self.shares[number + 1] = found
                self.fields[number + 1] = inherit(child, self.fields.get(number + 1), table)
                return child
        self.drop_levels_below(number)
        _drop_below(number, self.fields)
        return None

    def drop_levels_below(self, number: int) -> None:
        """Frees the finer levels. Their fields stay, for `split` to rebuild them from."""
        _drop_below(number, self.levels, self._islands, self.shares)

    def dismantle(self) -> dict[int, Fields]:
        """The fields of the octs that this rank owns, for a new tree. This one is left empty."""
        fields = {}
        for level in self.in_use():
            codes = np.full(level.size, VOID)
            codes[level.own] = level.codes[level.own]
            kept = self.fields.pop(level.number)
            shell = level.size - level.shell
            detail = np.pad(kept.detail, ((0, shell), (0, 0)))  # as octs that arrive will follow it
            fields[level.number] = kept._replace(codes=codes, detail=detail)
        _drop_below(0, self.levels, self.fields, self._islands, self.shares)
        return fields

    def in_use(self) -> list[Level]:
        """The base level and those below it."""
        return [self.levels[number] for number in range(self.base, max(self.levels) + 1)]

    def records(self) -> Batches:
        """All that must be kept of this rank's octs to go on with the same bits.

        They are copied as they are read, so read them before the next step.
        """
        levels = self.in_use()
        batches = (
            to_records(level.number, self.fields[level.number], level.own[start : start + _BATCH])
            for level in levels
            for start in range(0, len(level.own), _BATCH)
        )
        return Batches(RECORD, sum(len(level.own) for level in levels), batches)


def _drop_below(number: int, *by_level: dict[int, Any]) -> None:
    for kept in by_level:
        for n in [n for n in kept if n > number]:
            del kept[n]
