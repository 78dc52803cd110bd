"""Writing a catalogue, in bounded chunks.

yt takes a catalogue's lengths for Mpc/h. pynbody takes them for the snapshot's kpc/h, and looks
for members at offsets into a snapshot that it trusts to be sorted by halo. No one file can serve
both, so there are two flavours, and the wrong reader fails on each.
"""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from nova_mpi.core.log import log
from nova_mpi.io.catalogue.columns import COLUMNS, FORMAT, file_units
from nova_mpi.io.catalogue.tables import Findings
from nova_mpi.io.table_files import Table, write_tables

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm


def write_catalogue(comm: Comm, path: Path, found: Findings, by_halo: bool = False) -> None:
    """Collective. `by_halo` is the flavour for pynbody, to lie beside a halo-sorted snapshot."""
    scale = file_units(1e-3 if by_halo else 1.0, found.box.a)
    shares = {"Group": found.groups, "Subhalo": found.halos, "IDs": found.ids}
    tables = {
        name: Table(share, partial(_datasets, name, scale=scale, by_halo=by_halo))
        for name, share in shares.items()
    }
    header = partial(_write_header, found=found, length_unit=scale["length"], by_halo=by_halo)
    # pynbody divides by the length of any dataset that it finds.
    write_tables(comm, path, header, tables, omit_empty=by_halo)
    if not by_halo:
        comm.on_root(partial(_link_for_yt, path))


def _datasets(
    table: str, rows: np.ndarray, scale: dict[str, float], by_halo: bool
) -> dict[str, np.ndarray]:
    if table == "IDs":
        return {"ID": rows}
    datasets = {}
    for column in COLUMNS[table]:
        values = rows[column.name]
        datasets[table + column.dataset] = values / scale[column.unit] if column.unit else values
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
    file: h5py.File, totals: dict[str, int], found: Findings, length_unit: float, by_halo: bool
) -> None:
    FORMAT.write_header(file, found.box, length_unit)
    header = file["Header"].attrs
    for name, table in (("Ngroups", "Group"), ("Nsubhalos", "Subhalo"), ("Nids", "IDs")):
        header[f"{name}_ThisFile"] = header[f"{name}_Total"] = totals[table]
    if by_halo:
        file.create_group("FOF")  # yt refuses a file that has it
    else:
        header["Nsubgroups_ThisFile"] = totals["Subhalo"]  # yt's name
    file["Group"].attrs["NTask"] = 1  # where pynbody counts the pieces
    file["NovaMPI"].create_group("Settings").attrs.update(found.settings)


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
