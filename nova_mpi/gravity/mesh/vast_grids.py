"""The grids of a level's vast islands, which are too large for one rank.

The fine ones are spread over the ranks as the octs are. The coarse ones would cost far more in
messages than in work, so every rank holds them whole and solves them for itself.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.gravity.mesh.grids import (
    COARSE_CELL,
    COARSEST_LEVEL,
    Grids,
    adopt,
    choose_octs,
    make_grid,
)
from nova_mpi.gravity.mesh.island_grids import coarsen, new_space
from nova_mpi.mesh.level import Level, new_field
from nova_mpi.mesh.tree import Tree
from nova_mpi.parallel.comm import Comm

_NO_LINKS, _NO_REGION = np.zeros((0, 8), np.uint32), np.zeros((0, 16), np.float32)


class _Part(NamedTuple):
    """Some of the grids. Their `bounds` count from the first one's void."""

    bounds: np.ndarray
    links: np.ndarray
    inverse_diagonal: np.ndarray
    halo_rows: np.ndarray


def build_grids(tree: Tree, number: int, own: np.ndarray) -> Grids:
    """Coarsens a region that is spread over the ranks, until no cell is active. Collective.

    `own` has this rank's rows in it, on the level `number`.
    """
    cells, links, region = 8 * own, _NO_LINKS, _NO_REGION
    parts, halo_starts, few = [], [], False
    for depth in range(number - COARSEST_LEVEL + 1):
        level = tree.levels[number - depth]
        if few:
            parts.append(_whole_grids(tree.comm, level, depth, cells, links, region))
            break
        members, black, ghost = choose_octs(cells, level, depth)
        links, region, inverse_diagonal, ghosts, starts, active = make_grid(
            members, ghost, level, depth, cells, links, region
        )
        if depth:
            octs, active = tree.comm.sum([ghost - 1, active])
            few = 2 * octs <= tree.LARGEST_HOSTED
            if not active:
                break
        else:
            finest = members
        cells = level.parent_cell.take(members[1:ghost])
        parts.append(_Part(np.array([(0, 0, black, ghost)]), links, inverse_diagonal, ghosts))
        halo_starts.append(starts)
    rows = halo_rows = 0
    for part in parts:
        part.bounds[:, :2] += rows, halo_rows
        rows, halo_rows = rows + len(part.links), halo_rows + len(part.halo_rows)
    bounds, all_links, inverse_diagonals, all_ghosts = zip(*parts, strict=True)
    return Grids(
        finest,
        np.concatenate(bounds),
        np.concatenate(all_links),
        np.concatenate(inverse_diagonals, out=new_field(rows)),
        new_field(rows),
        new_field(rows),
        np.concatenate(all_ghosts),
        np.array(halo_starts),
        tree.comm.line,
    )


def _whole_grids(
    comm: Comm,
    level: Level,
    depth: int,
    cells: np.ndarray,
    fine_links: np.ndarray,
    fine_region: np.ndarray,
) -> _Part:
    """The grids from `depth` on. The finer grid's own octs are the `cells` of the `level`."""
    parents = level.codes.take(cells >> 3)
    codes = np.unique(comm.join(np.unique(parents)))
    places = 8 * np.searchsorted(codes, parents) + (cells & 7)
    region = comm.sum(_fill(fine_links, fine_region, places, len(codes)))  # one source a cell
    return _Part(*_coarsen(codes, region, level.number, depth, fine_links[1 : len(cells) + 1]))


@kernel
def _fill(links: np.ndarray, fine_region: np.ndarray, cells: np.ndarray, octs: int) -> np.ndarray:
    region = np.zeros((octs, 16), np.float32)
    for i in range(len(cells)):
        adopt(links, fine_region, i + 1, region, cells[i])
    return region


@kernel
def _coarsen(
    codes: np.ndarray, region: np.ndarray, level: int, depth: int, fine_links: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Also points `fine_links`, whose coarse cells go by `codes`, at the first grid's rows."""
    slots, row_of = np.empty(len(codes), np.uint32), np.empty(len(codes), np.uint32)
    for slot in range(len(codes)):
        slots[slot] = slot
    grids = coarsen(new_space(len(codes), level), codes, slots, level, region, depth)
    for row in range(1, len(grids.members)):
        row_of[grids.members[row]] = row
    for i in range(len(fine_links)):
        cell = fine_links[i, COARSE_CELL]
        fine_links[i, COARSE_CELL] = 8 * row_of[cell >> 3] + (cell & 7)
    return grids.bounds, grids.links, grids.inverse_diagonal, grids.halo_rows
