"""What the scoreboard measures of catalogues. Rows are those of `catalogue.halos`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from nova_mpi import match_halos
from nova_mpi.core.particles import from_fixed_point
from nova_mpi.halos.spurious import fails_lovell_cuts, is_spurious
from nova_mpi.io.catalogue import Catalogue
from nova_mpi.statistics.runs import Run

CORE_RADIUS = 0.2  # mean particle spacings
RECURS = 0.5  # the overlap above which a halo is real
LARGE = 500  # particles, in the halos that must not be lost

Row = dict[str, object]


class Judged(NamedTuple):
    catalogue: Catalogue
    real: np.ndarray  # a mask of its halos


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
    side, count = round(coarse.box.particle_count ** (1 / 3)), len(coarse.halos)
    owner = np.full(side**3, count, np.int32)
    for halo in range(count):
        owner[coarse.members(halo) - 1] = halo
    owner, best = owner.reshape(side, side, side), np.zeros(count)
    for halo in range(len(fine.halos)):
        i, j, k = np.unravel_index(fine.members(halo).astype(np.int64) - 1, (2 * side,) * 3)
        shared = np.bincount(owner[i // 2, j // 2, k // 2], minlength=count)[:count]
        best = np.maximum(best, shared**2 / (8.0 * len(i) * coarse.halos["size"]))
    return best


def by_recurrence(coarse: Catalogue, fine: Catalogue) -> Judged:
    return Judged(coarse, overlaps(coarse, fine) > RECURS)


def not_real(boxes: list[Judged]) -> int:
    """Of the relaxed halos."""
    return sum(int((relaxed(catalogue) & ~real).sum()) for catalogue, real in boxes)


def lost(standards: list[Judged], catalogues: list[Catalogue]) -> Row:
    """The large real halos of `standard` that keep under half of their mass, over some boxes."""
    kept: list[bool] = []
    for (standard, real), catalogue in zip(standards, catalogues, strict=True):
        rows = (large := heavier_than(standard, LARGE))[real[large]]
        kept += list(matched_masses(standard, rows, catalogue) >= standard.halos["mvir"][rows] / 2)
    return {f"Lost, of {len(kept)}": len(kept) - sum(kept)}


def flag_errors(boxes: list[Judged]) -> Iterator[Row]:
    halos = np.concatenate([c.halos[relaxed(c)] for c, _ in boxes])
    real = np.concatenate([recurs[relaxed(c)] for c, recurs in boxes])
    for name, test in (("Lovell et al.", fails_lovell_cuts), ("`spurious`", is_spurious)):
        yield {
            "Flag": name,
            f"Flagged, of {real.sum()} that recur": (test(halos) & real).sum(),
            f"Missed, of {(~real).sum()} that do not": (~test(halos) & ~real).sum(),
        }
