"""Reading merger trees, without MPI."""

from pathlib import Path

import numpy as np

from nova_mpi.io.merger_trees.columns import COLUMNS, FORMAT, NODE, SCALES
from nova_mpi.io.merger_trees.tables import Trees
from nova_mpi.io.table_files import read_box


def load_trees(path: str | Path) -> Trees:
    """Reads the file that `nova-mpi trees` wrote. It does not start MPI."""
    with FORMAT.open(Path(path)) as file:
        halos = np.zeros(file["Header"].attrs["Nhalos_Total"], NODE)
        start = np.repeat(file["TreeTable/StartOffset"][:], file["TreeTable/Length"][:])
        for name, dataset, _, unit, _ in COLUMNS:
            values = file["TreeHalos"][dataset][:]
            if unit == "pointer":
                values = np.where(values < 0, -1, start + values)
            halos[name] = values * SCALES[unit] if unit in SCALES else values
        scale_factors = file["TreeTimes/Time"][:]
        halos["a"] = scale_factors[halos["snapshot"]]
        return Trees(halos, scale_factors, read_box(file))
