"""A group that is too large for one rank. Its members stay where they are.

Every rank splits the same random sample of it, and then gives each of its own members to the
halo of the sampled member that is most like it.
"""

import numpy as np

from nova_mpi.core.particles import (
    Box,
    Particles,
    from_fixed_point,
    offsets,
    to_fixed_point,
    weights,
)
from nova_mpi.halos.members import needed, standard_order
from nova_mpi.halos.search.curve import CHUNK
from nova_mpi.halos.segments import ranges
from nova_mpi.halos.splitting import Split
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.rows import scramble, sums_before

_CANDIDATES = 8  # of these nearest in space, the nearest in velocity decides


def draw_sample(comm: Comm, members: Particles, size: int) -> Particles:
    """About `size` of all ranks' members, which carry the mass of the rest too. Collective."""
    chosen = scramble(members.ids) < size * 2**31 // comm.sum(members.size)
    shares = comm.allgather([column[chosen] for column in needed(members)])
    sample = standard_order([np.concatenate(column) for column in zip(*shares, strict=True)])
    mass = weights(sample.mass) * (
        comm.sum(weights(members.mass).sum()) / weights(sample.mass).sum()
    )
    return sample._replace(mass=mass.astype(np.float32)[:, None])


def extend_split(
    comm: Comm, members: Particles, sample: Particles, split: Split, box: Box
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The group's row, its halos' rows, and each member's place in the group. Collective."""
    group, halos = split.group.copy(), split.halos.copy()
    halo = _likest(members, sample, split)
    sizes = comm.sum(np.bincount(halo, minlength=len(halos) + 1))
    masses = comm.sum(np.bincount(halo, weights(members.mass), len(halos) + 1).astype(np.float64))
    group["size"], group["mass"] = sizes.sum(), masses.sum() * box.particle_mass
    halos["size"], halos["mass"] = sizes[:-1], masses[:-1] * box.particle_mass

    order = np.argsort(-halos["size"], kind="stable")
    halos, halo = halos[order], np.append(np.argsort(order), len(halos))[halo]
    halos["offset"] = np.cumsum(halos["size"]) - halos["size"]
    centres = to_fixed_point(halos["position"] / box.size)[np.minimum(halo, len(halos) - 1)]
    radius = np.linalg.norm(offsets(members.position, centres), axis=1)
    keys = halo << 32 | to_fixed_point(radius)
    return group, halos, sums_before(comm, keys, np.ones(len(keys), np.int64), members.ids)


def _likest(members: Particles, sample: Particles, split: Split) -> np.ndarray:
    """Each member's row of `split.halos`, or one past the last for the unbound."""
    from scipy.spatial import cKDTree

    count, sizes = len(split.halos), split.halos["size"]
    sampled = np.full(sample.size, count)
    sampled[split.order[ranges(split.halos["offset"], sizes)]] = np.repeat(range(count), sizes)
    search = cKDTree(from_fixed_point(sample.position), boxsize=1)
    halo, ranks = np.empty(members.size, np.int64), range(1, min(_CANDIDATES, sample.size) + 1)
    for start in range(0, members.size, CHUNK):
        chunk = members.select(slice(start, start + CHUNK))
        near = search.query(from_fixed_point(chunk.position), list(ranks))[1]
        unlike = ((sample.momentum[near] - chunk.momentum[:, None]) ** 2).sum(axis=2)
        halo[start : start + CHUNK] = sampled[near[np.arange(len(near)), unlike.argmin(axis=1)]]
    return halo
