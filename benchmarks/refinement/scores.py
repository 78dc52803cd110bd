"""What the scoreboard measures of catalogues. Rows are those of `catalogue.halos`."""

import numpy as np
from scipy.spatial import cKDTree

from nova_mpi import match_halos
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.halos.spurious import fails_lovell_cuts
from nova_mpi.io.catalogue import Catalogue
from nova_mpi.statistics.runs import Run

CORE_RADIUS = 0.2  # mean particle spacings
RECURS = 0.5  # the overlap above which a halo is real


def relaxed(catalogue: Catalogue) -> np.ndarray:
    """A mask of the halos that lie in no other, and are no caustics."""
    return (catalogue.halos["host"] < 0) & ~catalogue.halos["caustic"]


def flat_or_light(catalogue: Catalogue) -> np.ndarray:
    return relaxed(catalogue) & fails_lovell_cuts(catalogue.halos)


def heavier_than(catalogue: Catalogue, particles: int) -> np.ndarray:
    """The rows of such halos that lie in no other, by falling virial mass."""
    halos, least = catalogue.halos, particles * catalogue.box.particle_mass
    rows = np.flatnonzero((halos["host"] < 0) & (halos["mvir"] > least))
    return rows[np.argsort(-halos["mvir"][rows])]


def matched_masses(first: Catalogue, rows: np.ndarray, second: Catalogue) -> np.ndarray:
    """The virial masses in `second` of the `first`'s rows; 0 where there is no match."""
    return np.append(second.halos["mvir"], 0.0)[match_halos(first, second)[rows]]


def core_count(run: Run, standard: Catalogue) -> int:
    """The particles near the centres of the run's matches to `standard`'s five largest halos."""
    rows = match_halos(standard, run.catalogue)[heavier_than(standard, 0)[:5]]
    x, radius = from_fixed_point(run.contents[0].position), CORE_RADIUS * run.box.mean_spacing
    centres = run.catalogue.halos["position"][rows[rows >= 0]] / run.box.size
    near = cKDTree(centres % 1, boxsize=1).query(x, distance_upper_bound=radius / run.box.size)[0]
    return run.comm.sum(int(np.isfinite(near).sum()))


def overlaps(coarse: Catalogue, fine: Catalogue) -> np.ndarray:
    """For each coarse halo, s²/(v1 v2) of its best partner in a run of twice the resolution. v1 and
    v2 are their volumes in the initial lattice, and s is what they share.

    Nearness is no test: a filament has beads all along it at any resolution.
    """
    side = round(coarse.box.particle_count ** (1 / 3))
    owner = np.full((2 * side) ** 3, -1, np.int32)
    for halo in range(len(fine.halos)):
        owner[fine.members(halo) - 1] = halo
    # The owners of the eight finer particles that take each coarse one's place.
    owner = owner.reshape((side, 2) * 3).transpose(0, 2, 4, 1, 3, 5).reshape(-1, 8)
    best = np.zeros(len(coarse.halos))
    for row in range(len(best)):
        owners = owner[coarse.members(row) - 1]
        shared = np.bincount(owners[owners >= 0], minlength=len(fine.halos))
        best[row] = (shared**2 / (owners.size * fine.halos["size"])).max(initial=0)
    return best
