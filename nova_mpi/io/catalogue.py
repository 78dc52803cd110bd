"""Halo catalogues, in the layout of Gadget-4's `fof_subhalo_tab` files. Reading needs no MPI.

yt takes a catalogue's lengths for Mpc/h. pynbody takes them for the snapshot's kpc/h, and looks
for members at offsets into a snapshot that it trusts to be sorted by halo. No one file can serve
both, so there are two flavours, and the wrong reader fails on each.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from math import sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

from nova_mpi import __version__
from nova_mpi.core import units
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.io.atomic import publish, temporary_name, writing

if TYPE_CHECKING:
    from nova_mpi.parallel.comm import Comm

FORMAT_VERSION = 1
CHUNK = 1 << 18  # rows that the writer holds at a time


class Column(NamedTuple):
    name: str
    # After "Group" or "Subhalo". pynbody guesses units from Mass, _M_, Pos, _R_, CM and Vel in it.
    dataset: str
    dtype: Any = "f8"
    unit: str = ""


_SHARED = (
    Column("size", "Len", "i8"),
    Column("offset", "Offset", "i8"),
    Column("mass", "Mass", unit="mass"),
    Column("position", "Pos", ("f8", 3), "length"),
    Column("velocity", "Vel", ("f8", 3), "velocity"),
    Column("m200c", "_M_Crit200", unit="mass"),
    Column("r200c", "_R_Crit200", unit="length"),
    Column("m200m", "_M_Mean200", unit="mass"),
    Column("r200m", "_R_Mean200", unit="length"),
    Column("mvir", "_M_TopHat200", unit="mass"),
    Column("rvir", "_R_TopHat200", unit="length"),
    Column("concentration", "Concentration"),
    Column("axis_ratios", "AxisRatios", ("f8", 2)),
    Column("virial_ratio", "VirialRatio"),
    Column("isotropy", "Isotropy"),
    Column("sphericity", "ProtohaloSphericity"),
    Column("limit_ratio", "LimitRatio"),
    Column("spurious", "IsSpurious", "?"),
    Column("caustic", "IsCaustic", "?"),
)
COLUMNS = {
    "Group": (*_SHARED, Column("first_halo", "FirstSub", "i8"), Column("halos", "Nsubs", "i8")),
    "Subhalo": (
        *_SHARED,
        Column("group", "GroupNr", "i8"),
        Column("host", "Host", "i8"),
        Column("vmax", "Vmax", unit="velocity"),
        Column("rmax", "VmaxRad", unit="length"),
    ),
}
GROUP, HALO = (np.dtype([(c.name, c.dtype) for c in columns]) for columns in COLUMNS.values())


class Share(NamedTuple):
    """One rank's rows of a table, and their increasing places in the whole."""

    places: np.ndarray
    rows: np.ndarray


class Findings(NamedTuple):
    """One rank's part of a catalogue."""

    groups: Share
    halos: Share
    ids: Share
    box: Box
    settings: dict[str, Any]


@dataclass(frozen=True)
class Catalogue:
    """Structured arrays in comoving Mpc/h, Msun/h and peculiar km/s. See docs/analysis.md."""

    groups: np.ndarray  # friends-of-friends groups, the largest first
    halos: np.ndarray  # self-bound halos and subhalos, group by group
    ids: np.ndarray  # of all groups' members
    box: Box
    settings: dict[str, Any]  # how the halos were found

    def members(self, halo: int) -> np.ndarray:
        """The particle IDs of `halos[halo]`, from the centre outwards."""
        return self.ids[self.halos["offset"][halo] :][: self.halos["size"][halo]]

    def group_members(self, group: int) -> np.ndarray:
        """The particle IDs of `groups[group]`: those of its halos, then the unbound."""
        return self.ids[self.groups["offset"][group] :][: self.groups["size"][group]]


def _file_units(length_unit: float, a: float) -> dict[str, float]:
    """Both readers take every velocity for v/√a, whatever Gadget-4 itself writes."""
    return {"length": length_unit, "mass": units.GADGET_MASS, "velocity": sqrt(a)}


def write_catalogue(comm: Comm, path: Path, found: Findings, by_halo: bool = False) -> None:
    """Collective. `by_halo` is the flavour for pynbody, to lie beside a halo-sorted snapshot."""
    scale = _file_units(1e-3 if by_halo else 1.0, found.box.a)
    shares = {"Group": found.groups, "Subhalo": found.halos, "IDs": found.ids}
    totals = {table: comm.sum(len(share.places)) for table, share in shares.items()}
    with comm.agree(), writing(path):
        if comm.is_root:
            with h5py.File(temporary_name(path), "w") as file:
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
                    with h5py.File(temporary_name(path), "r+") as file:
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


def is_catalogue(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with contextlib.suppress(OSError), h5py.File(path) as file:
        return "NovaMPI" in file and file["NovaMPI"].attrs.get("format") == "catalogue"
    return False


def load_catalogue(path: str | Path) -> Catalogue:
    """Reads a catalogue that `nova-mpi halos` or a run wrote. It does not start MPI."""
    path = Path(path)
    if not is_catalogue(path):
        cause = "not a whole halo catalogue of nova-mpi" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}")
    with h5py.File(path) as file:
        header, own = file["Header"].attrs, file["NovaMPI"].attrs
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version: catalogue format {own['format_version']} is newer than "
                f"the {FORMAT_VERSION} that nova-mpi {__version__} reads"
            )
        a = float(header["Time"])
        scale = _file_units(header["UnitLength_in_cm"] / units.MPC_IN_CM, a)
        groups = np.zeros(header["Ngroups_Total"], GROUP)
        halos = np.zeros(header["Nsubhalos_Total"], HALO)
        for table, rows in (("Group", groups), ("Subhalo", halos)):
            for column in COLUMNS[table] if len(rows) else ():
                rows[column.name] = file[table][table + column.dataset][:] * scale.get(
                    column.unit, 1
                )
        box = Box(
            Cosmology(*(float(header[key]) for key in ("Omega0", "OmegaLambda", "HubbleParam"))),
            float(header["BoxSize"] * scale["length"]),
            a,
            int(own["particle_count"]),
            float(own["particle_mass"]),
        )
        ids = file["IDs/ID"][:] if len(groups) else np.empty(0, np.uint64)
        settings = {k: np.asarray(v).item() for k, v in file["NovaMPI/Settings"].attrs.items()}
    return Catalogue(groups, halos, ids, box, settings)
