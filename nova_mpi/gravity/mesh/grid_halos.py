"""The rows of a multigrid grid that each pair of ranks exchanges.

A level's halo has all 26 neighbours of an oct, but multigrid reads only across faces. That leaves
out many rows, and the ranks that meet at an edge or a corner alone.
"""

import numpy as np

from nova_mpi.compiled.jit import inline, routine
from nova_mpi.mesh.ghosts import touches
from nova_mpi.mesh.level import Level
from nova_mpi.mesh.octs import decode
from nova_mpi.parallel.comm import RANK
from nova_mpi.parallel.messages import SEND

# A grid's halos: of each colour, of both, and of the octs that a cut runs through.
RED, BLACK, BOTH, CUT = np.arange(4)


@inline
def colour_of(code: int) -> int:
    x, y, z = decode(code)
    return (x + y + z) & 1


@inline
def _touched(level: Level, row: int, rank: int) -> bool:
    return touches(level.domain.owners, level.stretches[row, 0], level.stretches[row, 1], rank)


@routine
def grid_halos(
    level: Level, index: np.ndarray, members: np.ndarray, links: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all four, and `Halo.starts` for each.

    `members` has the level's row for each of the grid's, and `index` the reverse.
    """
    rows, groups, line = level.halo
    ranks = groups.shape[1] - 1
    kinds = np.zeros(len(rows), np.uint8)  # a bit for each halo that the row is in
    for side in range(2):
        for rank in range(ranks):
            reader = rank if side == SEND else line[RANK]
            for i in range(groups[side, rank], groups[side, rank + 1]):
                row = index[rows[i]]
                if row and _touched(level, rows[i], reader):
                    kinds[i] = 1 << CUT
                for face in range(6 if row else 0):
                    if kinds[i] or _touched(level, members[links[row, face]], reader):
                        kinds[i] |= 1 << colour_of(level.codes[rows[i]]) | 1 << BOTH
                        break
    kept, count = np.empty(3 * len(rows), np.uint32), 0
    starts = np.empty((CUT + 1, 2, ranks + 1), np.int64)
    for kind in range(CUT + 1):
        for side in range(2):
            starts[kind, side, 0] = count
            for rank in range(ranks):
                for i in range(groups[side, rank], groups[side, rank + 1]):
                    if kinds[i] >> kind & 1:
                        kept[count] = index[rows[i]]
                        count += 1
                starts[kind, side, rank + 1] = count
    return kept[:count], starts
