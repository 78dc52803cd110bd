"""The same halo in two catalogues."""

from math import isclose

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.halos.segments import ranges
from nova_mpi.io.catalogue import Catalogue


def match_halos(first: Catalogue, second: Catalogue, min_merit: float = 0.1) -> np.ndarray:
    """For each of `first.halos`, the row of `second.halos` with the same particles, or −1.

    Two halos with n1 and n2 members, s of them shared, have the merit s²/(n1 n2). They match if
    each is the other's best. The runs must number the same particles alike.
    """
    if (counts := (first.box.particle_count, second.box.particle_count))[0] != counts[1]:
        raise InputError(f"runs of {counts[0]} and {counts[1]} particles cannot be matched by ID")
    (ids_1, halo_1), (ids_2, halo_2) = _membership(first), _membership(second)
    _, rows_1, rows_2 = np.intersect1d(ids_1, ids_2, assume_unique=True, return_indices=True)
    width = max(1, len(second.halos))
    pairs, shared = np.unique(halo_1[rows_1] * width + halo_2[rows_2], return_counts=True)
    one, two = np.divmod(pairs, width)
    merit = shared**2 / (first.halos["size"][one] * second.halos["size"][two])
    good = merit >= min_merit
    return _mutual_best(one[good], two[good], merit[good], len(first.halos))


def match_by_position(first: Catalogue, second: Catalogue, reach: float = 2.0) -> np.ndarray:
    """As `match_halos`, for runs of the same phases at different resolutions.

    A partner lies within `reach` virial radii, or one mean spacing of the coarser run if that is
    more, and has between a third and three times the bound mass. Nearness in both ranks them.
    """
    from scipy.spatial import cKDTree

    size = first.box.size
    if not isclose(size, second.box.size, rel_tol=1e-4):
        raise InputError(f"boxes of {size:g} and {second.box.size:g} Mpc/h cannot be matched")
    a, b = first.halos, second.halos
    radius = np.maximum(reach * a["rvir"], max(first.box.mean_spacing, second.box.mean_spacing))
    near = cKDTree(b["position"] % size, boxsize=size).query_ball_point(a["position"], radius)
    one = np.repeat(np.arange(len(a)), [len(rows) for rows in near])
    two = np.array([row for rows in near for row in rows], np.int64)
    apart = (a["position"][one] - b["position"][two] + size / 2) % size - size / 2
    unlike = np.abs(np.log(a["mass"][one] / b["mass"][two])) / np.log(3)
    merit = -np.hypot(np.linalg.norm(apart, axis=1) / radius[one], unlike)
    good = unlike <= 1
    return _mutual_best(one[good], two[good], merit[good], len(a))


def _membership(catalogue: Catalogue) -> tuple[np.ndarray, np.ndarray]:
    """The IDs of all bound particles, and the halo of each."""
    sizes = catalogue.halos["size"]
    rows = ranges(catalogue.halos["offset"], sizes)
    return catalogue.ids[rows], np.repeat(np.arange(len(sizes)), sizes)


def _mutual_best(one: np.ndarray, two: np.ndarray, merit: np.ndarray, count: int) -> np.ndarray:
    order = np.argsort(-merit, kind="stable")
    one, two = one[order], two[order]
    best = np.intersect1d(
        np.unique(one, return_index=True)[1], np.unique(two, return_index=True)[1]
    )
    partner = np.full(count, -1)
    partner[one[best]] = two[best]
    return partner
