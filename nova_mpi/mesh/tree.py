"""The octree of one rank: a stack of levels, rebuilt from the top down."""

import numpy as np

from nova_mpi.compiled.memory import Batches
from nova_mpi.mesh.fields import RECORD, Fields, inherit, migrate, to_records
from nova_mpi.mesh.level import NO_CHILDREN, VOID, Level, root_level
from nova_mpi.parallel.comm import Comm

_BATCH = 1 << 14  # octs


class Tree:
    """Levels 1 to `base` cover the box; those above the base serve multigrid only.

    It takes over the `fields` of an earlier tree, on any ranks. A finer level takes up its share
    of them when it is first built.
    """

    def __init__(self, comm: Comm, cuts: np.ndarray, base: int, fields: dict[int, Fields]) -> None:
        self.comm, self.cuts, self.base = comm, cuts, base
        self.fields = fields
        if comm.size > 1:
            for n in range(base, comm.max(max(fields, default=0)) + 1):
                fields[n] = migrate(comm, cuts, n, fields.get(n), is_base=n == base)
        self.levels: dict[int, Level] = {1: root_level(comm, cuts)}
        for number in range(1, base):
            level = self.levels[number]
            self.levels[number + 1] = level.subdivide(comm, cuts, level.live)
            level.children = NO_CHILDREN
        self.fields[base] = inherit(self.levels[base], self.fields.get(base), is_base=True)

    def split(self, number: int, cells: np.ndarray) -> Level | None:
        """Rebuilds the level below `number` from its split cells. None if there are none."""
        level = self.levels[number]
        if not self.comm.any(cells.any()):
            level.children = NO_CHILDREN
            self.drop_levels_below(number)
            self.fields = {n: kept for n, kept in self.fields.items() if n <= number}
            return None
        old = self.levels.pop(number + 1, None)
        table = old.table if old else None
        del old
        child = self.levels[number + 1] = level.subdivide(self.comm, self.cuts, cells)
        self.fields[number + 1] = inherit(child, self.fields.get(number + 1), table)
        return child

    def drop_levels_below(self, number: int) -> None:
        """Frees the finer levels. Their fields stay, for `split` to rebuild them from."""
        self.levels = {n: kept for n, kept in self.levels.items() if n <= number}

    def dismantle(self) -> dict[int, Fields]:
        """The fields of the octs that this rank owns, for a new tree. This one is left empty."""
        fields = {}
        for level in self.in_use():
            codes = np.full(level.size, VOID)
            codes[level.own] = level.codes[level.own]
            fields[level.number] = self.fields[level.number]._replace(codes=codes)
        self.levels, self.fields = {}, {}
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
