"""Friends-of-friends groups, across ranks and the periodic boundary."""

import numpy as np

from nova_mpi.core.particles import Particles, from_fixed_point
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.halos.distributed import Domain, deal_out, segments
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.links import link


def friends_of_friends(domain: Domain, length: float, min_members: int) -> list[Particles]:
    """This rank's share of the groups, each whole and in an order that no cut affects.

    `length` is in boxes, and no more than the domain's reach. Collective.
    """
    comm, particles = domain.comm, domain.particles
    first_rows = np.cumsum([0, *comm.allgather(particles.size)])
    labels = _labels(domain, length, first_rows[comm.rank])

    # A label is the global row of one member. The rank with that row counts the group.
    names, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
    owner = np.searchsorted(first_rows, names, "right") - 1
    source, rows, counts = comm.route(
        owner, np.full(len(names), comm.rank), names - first_rows[owner], counts
    )
    # The names were sorted by owner, so the answers come back in their order.
    sizes = np.bincount(rows, counts).astype(np.int64)
    large, home = sizes >= min_members, np.full(len(sizes), -1)
    home[large] = deal_out(comm, sizes[large])
    (home,) = comm.route(source, home[rows])
    rows = np.flatnonzero(home[group] >= 0)
    labels, *columns = comm.route(home[group[rows]], labels[rows], *particles.select(rows))

    members = Particles(*columns)
    names, group = np.unique(labels, return_inverse=True)
    order = np.lexsort((members.ids, hilbert_keys(members.position), group))
    members = members.select(order)
    return [members.select(rows) for rows in segments(group[order], len(names))]


def _labels(domain: Domain, length: float, first_row: int) -> np.ndarray:
    """For each particle here, the least global row in its group."""
    comm, count = domain.comm, domain.particles.size
    ranks, rows = domain.border()
    (ghosts,) = comm.route(ranks, domain.particles.position[rows])
    position = np.concatenate((domain.particles.position, ghosts))
    order = np.argsort(hilbert_keys(position), kind="stable") if len(ghosts) else slice(None)
    piece = np.empty(len(position), np.int64)
    piece[order] = link(nest_boxes(from_fixed_point(position[order])), length)

    label_of_piece = np.full(len(position), np.iinfo(np.int64).max)
    np.minimum.at(label_of_piece, piece[:count], first_row + np.arange(count))
    # Both ranks see a link that crosses a cut, so each round carries labels over one more cut.
    while True:
        (theirs,) = comm.route(ranks, label_of_piece[piece[rows]])
        if not comm.any((theirs < label_of_piece[piece[count:]]).any()):
            return label_of_piece[piece[:count]]
        np.minimum.at(label_of_piece, piece[count:], theirs)
