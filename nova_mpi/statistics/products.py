"""The files that analysis writes: catalogues, their halo-sorted twins, and spectra."""

import os
from pathlib import Path

import numpy as np

from nova_mpi import __version__
from nova_mpi.core.log import log
from nova_mpi.halos.settings import Settings
from nova_mpi.io.atomic import atomic
from nova_mpi.io.catalogue import Findings, write_catalogue
from nova_mpi.io.names import existing_pieces
from nova_mpi.io.overwriting import refuse_to_replace
from nova_mpi.io.snapshot import PARTICLES_PER_FILE, write_snapshot
from nova_mpi.parallel.rows import look_up, sums_before
from nova_mpi.statistics.runs import Run

POWER_FORMAT_VERSION = 1


def save_halos(run: Run, path: Path, settings: Settings | None = None) -> Findings:
    found = run.find_halos(settings)
    snapshot = os.path.relpath(run.snapshot.resolve(), path.parent.resolve())
    found.settings.update(snapshot=snapshot, checksum=run.checksum)
    write_catalogue(run.comm, path, found)
    halos = found.halos.rows
    counts = [len(found.groups.rows), len(halos), (halos["host"] >= 0).sum()]
    counts = run.comm.sum([*counts, halos["spurious"].sum(), halos["caustic"].sum()])
    summary = "{} groups hold {} halos ({} subhalos; flagged: {} spurious, {} caustic)"
    log.info(f"wrote {path}: {summary.format(*counts)}")
    return found


def save_sorted(
    run: Run, found: Findings, directory: Path, particles_per_file: int = PARTICLES_PER_FILE
) -> None:
    """A copy of the snapshot in halo order, and a catalogue with offsets into it.

    Their names share an ending that no run's snapshot has, which is how pynbody pairs them.
    """
    comm, (particles, box) = run.comm, run.contents
    place, is_member = look_up(comm, found.ids.rows, found.ids.places, particles.ids)
    others = particles.ids[~is_member]
    after = comm.sum(len(found.ids.rows))
    place[~is_member] = after + sums_before(comm, others, np.ones(len(others), np.int64))

    inputs = [run.snapshot, *run.inputs]

    def clear() -> None:
        # An old catalogue must never lie beside a new snapshot, however the job ends.
        directory.mkdir(parents=True, exist_ok=True)
        stems = ("fof_subhalo_tab_sorted", "snapshot_sorted")
        earlier = [path for stem in stems for path in existing_pieces(directory / f"{stem}.hdf5")]
        refuse_to_replace(earlier, inputs)
        for path in earlier:
            path.unlink()

    text = run.parameters.to_toml() if run.parameters else ""
    comm.on_root(clear)
    path = directory / "snapshot_sorted.hdf5"
    order, record = place.view("u8"), run.provenance.record()
    path = write_snapshot(comm, path, particles, box, text, particles_per_file, order, record)
    twin = found._replace(settings=found.settings | {"snapshot": path.name})
    write_catalogue(comm, directory / path.name.replace("snapshot", "fof_subhalo_tab"), twin, True)
    log.info(f"wrote {path} and its catalogue, for pynbody")


def save_power(run: Run, path: Path, mesh: int | None = None) -> None:
    from nova_mpi.statistics.power import power_spectrum

    particles, box = run.contents
    spectrum = power_spectrum(run.comm, particles, box, mesh)
    linear = run.theory.power(spectrum.k, box) if run.theory else np.nan * spectrum.k
    header = (
        f"nova-mpi {__version__} power spectrum, format {POWER_FORMAT_VERSION}\n"
        f"a = {box.a:.8g}, box = {box.size:.8g} Mpc/h, mesh = {spectrum.mesh}\n"
        f"V/N = {box.mean_spacing**3:.6g} (Mpc/h)^3 of shot noise is not subtracted\n"
        "k [h/Mpc], P [(Mpc/h)^3], modes, linear P [(Mpc/h)^3]"
    )

    def write() -> None:
        with atomic(path) as temporary:
            table = np.column_stack((*spectrum[:3], linear))
            np.savetxt(temporary, table, ["%.8e", "%.8e", "%d", "%.8e"], header=header)

    run.comm.on_root(write)
    log.info(f"wrote {path}")
