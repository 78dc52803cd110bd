"""The halos of a run's output: finding them, and knowing whether a catalogue is that output's."""

from __future__ import annotations

import json
import zlib
from math import isclose
from typing import TYPE_CHECKING

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.halos.finder import Settings, find_halos, finest_spacing
from nova_mpi.halos.memory import least_finder_bytes
from nova_mpi.halos.spurious import Origin
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.io.catalogue import Catalogue, Findings, Share, load_catalogue
from nova_mpi.io.names import catalogue_path
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters.free_keys import physics_of
from nova_mpi.statistics.memory import require_room

if TYPE_CHECKING:
    from nova_mpi.statistics.runs import Run


def find_and_flag(run: Run, settings: Settings | None = None) -> Findings:
    """Collective."""
    particles, box = run.contents
    needed = least_finder_bytes(box, run.comm.size)
    require_room(run.comm, f"{run.snapshot}: finding the halos", needed)
    limit = run.provenance.limit_mass(box.cosmology, finest_spacing(run.comm, particles, box))
    found = find_halos(run.comm, particles, box, settings, _origin(run, limit), run.as_stored)
    found.settings.update(wdm_mass=run.wdm_mass or 0.0, run=lineage(run.provenance))
    return found


def lineage(provenance: Provenance) -> str:
    """A word for the physics of each run behind the particles, oldest first.

    It leaves out what a resumed run may change, and where the files lie.
    """
    words = []
    for parameters in provenance.runs:
        physics = physics_of(parameters.model_dump(exclude_defaults=True))
        text = json.dumps(physics, sort_keys=True, default=lambda path: path.name)
        words.append(f"{zlib.crc32(text.encode()):08x}")
    return "".join(words)


def kept_or_found(run: Run) -> Catalogue:
    """The catalogue beside the snapshot, or else one found now. Collective; all ranks get it."""
    path = catalogue_path(run.snapshot)
    if run.comm.on_root(path.exists):
        catalogue = run.comm.on_root(lambda: load_catalogue(path))
        if catalogue.settings.get("checksum") != run.checksum:
            log.warning(f"{path} belongs to another snapshot")
        elif run.wdm_mass in (None, catalogue.settings.get("wdm_mass")):
            return catalogue
        else:
            log.warning(f"{path} was flagged without a WDM mass of {run.wdm_mass:g} keV")
    log.info(f"finding the halos of {run.snapshot}; `nova-mpi halos` would keep them")
    return find_whole(run)


def find_whole(run: Run, settings: Settings | None = None) -> Catalogue:
    """Collective; all ranks get it."""
    found = find_and_flag(run, settings)
    groups, halos, ids = (_gather(run.comm, share) for share in found[:3])
    return Catalogue(groups, halos, ids, found.box, found.settings)


def _origin(run: Run, limit_mass: float) -> Origin:
    start, box = run.start, run.contents[1]
    if start is None:
        log.info("no protohalo shapes: name the initial conditions with --initial-conditions")
        return Origin(limit_mass=limit_mass)
    name = str(start.settings.path or run.snapshot)
    if start.count != box.particle_count or not isclose(start.box.size, box.size, rel_tol=1e-4):
        raise InputError(
            f"{name}: {start.count} particles in {start.box.size:g} Mpc/h are not the "
            f"initial conditions of {box.particle_count} in {box.size:g} Mpc/h"
        )
    return Origin(start.locate, name, limit_mass)


def _gather(comm: Comm, share: Share) -> np.ndarray:
    index, rows = map(np.concatenate, zip(*comm.allgather(share), strict=True))
    return rows[np.argsort(index)]
