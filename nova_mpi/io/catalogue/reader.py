"""Reading a catalogue of any format version, whole or in parts, without MPI."""

from pathlib import Path

import numpy as np

from nova_mpi.io.catalogue.columns import COLUMNS, FORMAT, GROUP, HALO, file_units
from nova_mpi.io.catalogue.tables import Catalogue
from nova_mpi.io.table_files import length_unit, read_box

is_catalogue = FORMAT.recognises
_ALL = slice(None)


class CatalogueFile:
    """Only the header is read at first."""

    def __init__(self, path: Path) -> None:
        with FORMAT.open(path) as file:
            header, settings = file["Header"].attrs, file["NovaMPI/Settings"].attrs
            self.path, self.box = path, read_box(file)
            self.settings = {key: np.asarray(value).item() for key, value in settings.items()}
            self._counts = {"Group": header["Ngroups_Total"], "Subhalo": header["Nsubhalos_Total"]}
            self.halo_count = int(self._counts["Subhalo"])

    def rows(self, table: str, rows: slice = _ALL) -> np.ndarray:
        """Of `Group` or `Subhalo`."""
        found = np.zeros(len(range(self._counts[table])[rows]), GROUP if table == "Group" else HALO)
        with FORMAT.open(self.path) as file:
            scale = file_units(length_unit(file), self.box.a)
            version = file["NovaMPI"].attrs["format_version"]
            for column in COLUMNS[table] if len(found) else ():
                if column.since <= version:
                    values = file[table][table + column.dataset][rows]
                    found[column.name] = values * scale.get(column.unit, 1)
                elif column.dtype != "?":
                    found[column.name] = np.nan
        return found

    def halo_column(self, dataset: str) -> np.ndarray:
        """Of integers, for all halos."""
        with FORMAT.open(self.path) as file:
            return file["Subhalo"][dataset][:] if self.halo_count else np.empty(0, np.int64)

    def ids(self, rows: slice = _ALL) -> np.ndarray:
        with FORMAT.open(self.path) as file:
            return file["IDs/ID"][rows] if self._counts["Group"] else np.empty(0, np.uint64)


def load_catalogue(path: str | Path) -> Catalogue:
    """Reads a catalogue that `nova-mpi halos` or a run wrote. It does not start MPI."""
    file = CatalogueFile(Path(path))
    return Catalogue(file.rows("Group"), file.rows("Subhalo"), file.ids(), file.box, file.settings)
