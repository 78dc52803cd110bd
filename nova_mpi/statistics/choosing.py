"""Picking halos out of a run's catalogue. Each function is collective."""

from math import inf

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.statistics.region import sample_of
from nova_mpi.statistics.runs import Run


def checked_row(run: Run, row: int, name: str = "halo") -> int:
    """`name` is what the user called it."""
    if row not in range(count := len(run.catalogue.halos)):
        raise InputError(f"{name} {row}: {run.path} has {count} halos, counted from 0")
    return int(row)


def largest_halos(run: Run, count: int | None = None) -> list[int]:
    """By virial mass. Subhalos are left out, as are a zoom's contaminated halos."""
    halos = run.catalogue.halos
    rows = np.flatnonzero((halos["host"] < 0) & (halos["mvir"] > 0) & sample_of(run).halos)
    return rows[np.argsort(-halos["mvir"][rows], kind="stable")][:count].tolist()


def chosen_halo(run: Run, row: int | None, name: str = "halo") -> int:
    """That row, or else the largest halo."""
    if row is not None:
        return checked_row(run, row, name)
    if not (largest := largest_halos(run, 1)):
        raise InputError(f"{run.path}: it has no halos")
    return largest[0]


def nearest_in_mass(run: Run, mass: float) -> int:
    """Among `largest_halos`."""
    if not (0 < mass < inf and (rows := largest_halos(run))):
        raise InputError(f"--near-mass {mass:g}: {run.path} has no halo near that mass")
    return rows[np.abs(np.log(run.catalogue.halos["mvir"][rows] / mass)).argmin()]
