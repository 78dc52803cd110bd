"""From catalogues to whole trees, each on one rank.

As in Gadget-4, a tree holds all the halos that descent or a shared group ever connects. Halos are
numbered from the last snapshot back, so that a tree's least number is its root.
"""

from collections.abc import Sequence

import numpy as np

from nova_mpi.halos.merger_trees.branches import judge_branches
from nova_mpi.halos.merger_trees.epochs import Epoch
from nova_mpi.halos.merger_trees.linking import MAX_MISSED, Linker, Links
from nova_mpi.halos.segments import ranges
from nova_mpi.io.catalogue import CatalogueFile
from nova_mpi.io.merger_trees import POINTERS, Forest
from nova_mpi.io.table_files import Share
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import deal_out, least_connected, look_up, sums_before


def grow_forest(comm: Comm, files: Sequence[CatalogueFile]) -> Forest:
    """`files` are the catalogues of one run, in order of time. Collective."""
    counts = np.array([file.halo_count for file in files])
    linker, parts = Linker(comm), []
    for snapshot, (file, first) in enumerate(
        zip(files, counts.sum() - counts.cumsum(), strict=True)
    ):
        with comm.agree():
            epoch = Epoch(comm, file, snapshot, first)
        linker.add(epoch)
        parts.append(epoch.nodes)
    numbers, descendant, is_main = map(np.concatenate, zip(*linker.links, strict=True))
    nodes = np.concatenate(parts)
    del parts
    nodes["descendant"] = descendant

    roots = _roots(comm, numbers, _last_descendants(comm, linker.links), nodes["first_in_group"])
    roots, numbers, is_main, nodes = comm.route(_homes(comm, roots), roots, numbers, is_main, nodes)
    order = np.lexsort((numbers, roots))
    nodes = nodes[order]
    names, lengths = np.unique(roots, return_counts=True)
    nodes["tree"] = np.repeat(sums_before(comm, names, np.ones_like(lengths)), lengths)
    nodes["index"] = ranges(np.zeros_like(lengths), lengths)
    _point(nodes, numbers[order], is_main[order])
    judge_branches(nodes)
    for name in POINTERS:
        nodes[name] = np.where(nodes[name] < 0, -1, nodes["index"][nodes[name]])
    places = ranges(sums_before(comm, names, lengths), lengths)
    return Forest(Share(places, nodes), np.array([file.box.a for file in files]), files[-1].box)


def _last_descendants(comm: Comm, epochs: list[Links]) -> np.ndarray:
    """For each halo here, the number of the one in which its line of descent ends."""
    ends = [links.numbers.copy() for links in epochs]
    for snapshot in reversed(range(len(epochs) - 1)):
        later, descendant = (
            slice(snapshot + 1, snapshot + 2 + MAX_MISSED),
            epochs[snapshot].descendant,
        )
        numbers = np.concatenate([links.numbers for links in epochs[later]])
        wanted = descendant[descendant >= 0]
        ends[snapshot][descendant >= 0] = look_up(
            comm, numbers, np.concatenate(ends[later]), wanted
        )[0]
    return np.concatenate(ends)


def _roots(comm: Comm, numbers: np.ndarray, ends: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """For each halo here, the least number in its tree. `leaders` head the halos' groups."""
    pairs = np.unique(np.stack((ends, look_up(comm, numbers, ends, leaders)[0])), axis=1)
    names, least = least_connected(comm, pairs)
    return look_up(comm, names, least, ends)[0]


def _homes(comm: Comm, roots: np.ndarray) -> np.ndarray:
    """For each halo here, the rank that takes its tree."""
    held, tree, counts = np.unique(roots, return_inverse=True, return_counts=True)
    names, counts = comm.route(held % comm.size, held, counts)
    names, name = np.unique(names, return_inverse=True)
    homes = deal_out(comm, np.bincount(name, counts).astype(np.int64))
    return look_up(comm, names, homes, held)[0][tree]


def _point(nodes: np.ndarray, numbers: np.ndarray, is_main: np.ndarray) -> None:
    """Fills the pointers with rows of `nodes`. Two of them come in as numbers."""
    order, rows = np.argsort(numbers), np.arange(len(nodes))
    for name in ("descendant", "first_in_group"):
        found = order[np.searchsorted(numbers, nodes[name], sorter=order)]
        nodes[name] = np.where(nodes[name] < 0, -1, found)
    descendant = nodes["descendant"]
    nodes["main_progenitor"] = -1
    nodes["main_progenitor"][descendant[is_main]] = rows[is_main]
    nodes["next_progenitor"] = _chain(
        descendant, np.lexsort((-nodes["mass"], ~is_main, descendant))
    )
    nodes["next_in_group"] = _chain(nodes["first_in_group"], rows)


def _chain(lists: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The row that follows each in `order`, if both are on the same list. −1 is no list."""
    following, (one, other) = np.full(len(lists), -1), (order[:-1], order[1:])
    same = (lists[one] == lists[other]) & (lists[one] >= 0)
    following[one[same]] = other[same]
    return following
