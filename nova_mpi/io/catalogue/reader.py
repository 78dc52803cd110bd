"""Reading a catalogue of any format version, without MPI."""

import contextlib
from pathlib import Path

import numpy as np

from nova_mpi import __version__
from nova_mpi.core import units
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Box
from nova_mpi.io.catalogue.columns import COLUMNS, FORMAT_VERSION, GROUP, HALO, file_units
from nova_mpi.io.catalogue.tables import Catalogue
from nova_mpi.io.hdf5 import open_hdf5


def is_catalogue(path: Path) -> bool:
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), open_hdf5(path) as file:
        return "NovaMPI" in file and file["NovaMPI"].attrs.get("format") == "catalogue"
    return False


def load_catalogue(path: str | Path) -> Catalogue:
    """Reads a catalogue that `nova-mpi halos` or a run wrote. It does not start MPI."""
    path = Path(path)
    if not is_catalogue(path):
        cause = "not a whole halo catalogue of nova-mpi" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}")
    with open_hdf5(path) as file:
        header, own = file["Header"].attrs, file["NovaMPI"].attrs
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version: catalogue format {own['format_version']} is newer than "
                f"the {FORMAT_VERSION} that nova-mpi {__version__} reads"
            )
        a = float(header["Time"])
        scale = file_units(header["UnitLength_in_cm"] / units.MPC_IN_CM, a)
        groups = np.zeros(header["Ngroups_Total"], GROUP)
        halos = np.zeros(header["Nsubhalos_Total"], HALO)
        for table, rows in (("Group", groups), ("Subhalo", halos)):
            for column in COLUMNS[table] if len(rows) else ():
                if column.since <= own["format_version"]:
                    values = file[table][table + column.dataset][:]
                    rows[column.name] = values * scale.get(column.unit, 1)
                elif column.dtype != "?":
                    rows[column.name] = np.nan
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
