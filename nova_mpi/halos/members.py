"""Bringing each group's members together on one rank, a batch of groups at a time."""

from collections.abc import Iterator

import numpy as np

from nova_mpi.core.particles import Particles
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.halos.fof import Groups
from nova_mpi.halos.regions import Loan
from nova_mpi.halos.segments import segments
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import deal_out, look_up

BATCH = 1 << 18  # members that a rank holds at a time, unless a group or `MOST_TURNS` needs more
MOST_TURNS = 8  # each makes a pass over all particles, and over a file of initial conditions
_FIXED_COST = 150  # of splitting a group, in members


def whole_groups(
    comm: Comm, particles: Particles, groups: Groups, first: int = 0
) -> Iterator[dict[int, Particles]]:
    """Batches of this rank's share of the groups, from number `first` on. Collective.

    Numbers increase, and every rank gets as many batches. Members are in `standard_order`.
    """
    numbers, sizes = (column[groups.sizes.places >= first] for column in groups.sizes)
    numbers, sizes = comm.route(deal_out(comm, sizes + _FIXED_COST), numbers, sizes)
    order = np.argsort(numbers)
    numbers, sizes = numbers[order], sizes[order]
    # While one rank splits the largest group, the others should have as much to do.
    batch = comm.max(max(BATCH, int(sizes.max(initial=0)), -(-int(sizes.sum()) // MOST_TURNS)))
    turns = (np.cumsum(sizes) - 1) // batch
    plan = np.column_stack((turns, np.full(len(turns), comm.rank)))
    plan, planned = look_up(comm, numbers, plan, groups.held)
    for turn, mine in enumerate(segments(turns, comm.max(turns.max(initial=-1)) + 1)):
        rows = groups.rows(planned & (plan[:, 0] == turn))
        home = plan[groups.slots[rows], 1]
        rows = rows[np.argsort(home, kind="stable")]
        loan = Loan.of(comm, rows, np.bincount(home, minlength=comm.size))
        del home
        group = comm.exchange(groups.held[groups.slots[rows]], loan.lent, loan.borrowed)
        members = _sorted([loan.send(column) for column in needed(particles)], group)
        del group, loan, rows
        parts = np.cumsum([0, *sizes[mine]]).tolist()
        found = map(members.select, map(slice, parts[:-1], parts[1:]))
        yield dict(zip(numbers[mine].tolist(), found, strict=True))
        del members, found


def needed(particles: Particles) -> list[np.ndarray]:
    """The columns that the finder reads."""
    return [particles.position, particles.momentum, particles.ids, particles.mass]


def standard_order(columns: list[np.ndarray]) -> Particles:
    """One group's `needed` columns, in an order that does not depend on where they were."""
    return _sorted(columns, np.zeros(len(columns[0]), np.uint8))


def _sorted(columns: list[np.ndarray], group: np.ndarray) -> Particles:
    order = np.lexsort((columns[2], hilbert_keys(columns[0]), group))
    for i in range(len(columns)):  # one at a time, so that there is never a second copy
        columns[i] = columns[i].take(order, 0)
    return Particles.create(*columns[:3])._replace(mass=columns[3])
