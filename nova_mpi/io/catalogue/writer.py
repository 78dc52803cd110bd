"""Writing a catalogue, in bounded chunks.

yt takes a catalogue's lengths for Mpc/h. pynbody takes them for the snapshot's kpc/h, and looks
for members at offsets into a snapshot that it trusts to be sorted by halo. No one file can serve
both, so there are two flavours, and the wrong reader fails on each.
"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from nova_mpi import __version__
from nova_mpi.core import units
from nova_mpi.core.log import log
from nova_mpi.io.atomic import publish, temporary_name, writing
from nova_mpi.io.catalogue.columns import COLUMNS, FORMAT_VERSION, file_units
from nova_mpi.io.catalogue.tables import Findings
from nova_mpi.io.hdf5 import open_hdf5

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm

CHUNK = 1 << 18  # rows that the writer holds at a time


def write_catalogue(comm: Comm, path: Path, found: Findings, by_halo: bool = False) -> None:
    """Collective. `by_halo` is the flavour for pynbody, to lie beside a halo-sorted snapshot."""
    scale = file_units(1e-3 if by_halo else 1.0, found.box.a)
    shares = {"Group": found.groups, "Subhalo": found.halos, "IDs": found.ids}
    totals = {table: comm.sum(len(share.places)) for table, share in shares.items()}
    with comm.agree(), writing(path):
        if comm.is_root:
            with open_hdf5(temporary_name(path), "w") as file:
                _write_header(file, found, totals, scale["length"], by_halo)
    for table, share in shares.items():
        # pynbody divides by the length of any dataset that it finds.
        for start in range(0, max(totals[table], not by_halo), CHUNK):
            chunk = slice(*np.searchsorted(share.places, [start, start + CHUNK]))
            to_root = np.zeros(chunk.stop - chunk.start, np.int64)
            index, rows = comm.route(to_root, share.places[chunk], share.rows[chunk])
            with comm.agree(), writing(path):
                if comm.is_root:
                    datasets = _datasets(table, rows[np.argsort(index)], scale, by_halo)
                    with open_hdf5(temporary_name(path), "r+") as file:
                        _store(file[table], datasets, start, totals[table])
    with comm.agree(), writing(path):
        if comm.is_root:
            publish(path)
            if not by_halo:
                _link_for_yt(path)


def _store(table: h5py.Group, datasets: dict[str, np.ndarray], start: int, total: int) -> None:
    for name, values in datasets.items():
        dataset = table.require_dataset(name, (total, *values.shape[1:]), values.dtype)
        if values.size:
            dataset[start : start + len(values)] = values


def _datasets(
    table: str, rows: np.ndarray, scale: dict[str, float], by_halo: bool
) -> dict[str, np.ndarray]:
    if table == "IDs":
        return {"ID": rows}
    datasets = {}
    for column in COLUMNS[table]:
        values = rows[column.name] / scale[column.unit] if column.unit else rows[column.name]
        datasets[table + column.dataset] = values.astype("u1") if values.dtype == bool else values
    for name in ("Len", "Mass", "Offset"):
        datasets[f"{table}{name}Type"] = np.outer(datasets[table + name], [0, 1, 0, 0, 0, 0])
    if not by_halo:
        # There is no sorted snapshot to point into. With no columns here, whatever trusts the
        # offsets fails; if the dataset were absent, pynbody would make up offsets of its own.
        datasets[f"{table}OffsetType"] = np.empty((len(rows), 0), np.int64)
    if table == "Subhalo":
        datasets["SubhaloGrNr"] = rows["group"]  # yt's name
    return datasets


def _write_header(
    file: h5py.File, found: Findings, totals: dict[str, int], length_unit: float, by_halo: bool
) -> None:
    box = found.box
    header = file.create_group("Header").attrs
    for name, table in (("Ngroups", "Group"), ("Nsubhalos", "Subhalo"), ("Nids", "IDs")):
        header[f"{name}_ThisFile"] = header[f"{name}_Total"] = totals[table]
        file.create_group(table)
    if by_halo:
        file.create_group("FOF")  # yt refuses a file that has it
    else:
        header["Nsubgroups_ThisFile"] = totals["Subhalo"]  # yt's name
    file["Group"].attrs["NTask"] = 1  # where pynbody counts the pieces
    header.update(
        {
            "NumFiles": 1,
            "Time": box.a,
            "Redshift": 1 / box.a - 1,
            "BoxSize": box.size / length_unit,
            "Omega0": box.cosmology.omega_matter,
            "OmegaLambda": box.cosmology.omega_lambda,
            "HubbleParam": box.cosmology.h,
            "UnitLength_in_cm": units.MPC_IN_CM * length_unit,
            "UnitMass_in_g": units.GADGET_MASS * units.SOLAR_MASS_IN_G,
            "UnitVelocity_in_cm_per_s": units.KM_IN_CM,
        }
    )
    own = file.create_group("NovaMPI")
    own.attrs.update({"format": "catalogue", "format_version": FORMAT_VERSION})
    own.attrs.update({"code_version": __version__})
    own.attrs.update({"particle_count": box.particle_count, "particle_mass": box.particle_mass})
    own.create_group("Settings").attrs.update(found.settings)


def _link_for_yt(path: Path) -> None:
    """Asked for `name.hdf5`, yt reads the halos from `name.0.hdf5`."""
    link = path.with_name(f"{path.name.partition('.')[0]}.0{path.suffix}")
    if link == path:
        return
    if path.name.count(".") == 1 and (link.is_symlink() or not link.exists()):
        with contextlib.suppress(OSError):  # some file systems have no links
            link.unlink(missing_ok=True)
            return link.symlink_to(path.name)
    log.warning(f"{path}: yt would read {link.name} instead. For yt, use a name like NAME.0.hdf5")
