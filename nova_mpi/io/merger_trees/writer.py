"""Writing merger trees, in bounded chunks."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from nova_mpi.io.merger_trees.columns import COLUMNS, FORMAT, SCALES
from nova_mpi.io.merger_trees.tables import Forest
from nova_mpi.io.table_files import Share, Table, write_tables

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm


def write_trees(comm: Comm, path: Path, forest: Forest) -> None:
    """Collective."""
    places, halos = forest.halos
    roots = np.flatnonzero(halos["index"] == 0)
    trees = np.zeros(len(roots), [("TreeID", "i8"), ("Length", "i4"), ("StartOffset", "i8")])
    trees["TreeID"], trees["StartOffset"] = halos["tree"][roots], places[roots]
    trees["Length"] = np.diff(roots, append=len(halos))
    tables = {
        "TreeTable": Table(Share(trees["TreeID"], trees), _fields),
        "TreeHalos": Table(forest.halos, _datasets),
    }
    write_tables(comm, path, partial(_write_header, forest), tables)


def _fields(rows: np.ndarray) -> dict[str, np.ndarray]:
    return {name: rows[name] for name in rows.dtype.names or ()}


def _datasets(rows: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for name, dataset, _, unit, _ in COLUMNS:
        values = rows[name] / SCALES[unit] if unit in SCALES else rows[name]
        found[dataset] = values.astype("i4") if unit == "pointer" else values
    return found | {"TreeMainProgenitor": found["TreeFirstProgenitor"]}


def _write_header(forest: Forest, file: h5py.File, totals: dict[str, int]) -> None:
    FORMAT.write_header(file, forest.box)
    header, a = file["Header"].attrs, forest.scale_factors
    file.create_group("Parameters").attrs.update(header)  # where readers look for the cosmology
    for name, table in (("Nhalos", "TreeHalos"), ("Ntrees", "TreeTable")):
        header[f"{name}_ThisFile"] = header[f"{name}_Total"] = totals[table]
    header["LastSnapShotNr"] = len(a) - 1
    file.create_group("TreeTimes").update({"Time": a, "Redshift": 1 / a - 1})
