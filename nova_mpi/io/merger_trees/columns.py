"""The columns of merger trees, and their names and units in the file."""

import numpy as np

from nova_mpi.core import units
from nova_mpi.io.catalogue.columns import Column
from nova_mpi.io.table_files import Format

FORMAT = Format("trees", 1, "file of merger trees")
# A pointer is −1, or else a row: of its own tree in the file, and of all trees once it is loaded.
COLUMNS = (
    Column("tree", "TreeID", "i8"),
    Column("index", "TreeIndex", "i8"),
    Column("snapshot", "SnapNum", "i4"),
    Column("row", "SubhaloNr", "i8"),
    Column("group", "GroupNr", "i8"),
    Column("descendant", "TreeDescendant", "i8", "pointer"),
    Column("main_progenitor", "TreeFirstProgenitor", "i8", "pointer"),
    Column("next_progenitor", "TreeNextProgenitor", "i8", "pointer"),
    Column("first_in_group", "TreeFirstHaloInFOFgroup", "i8", "pointer"),
    Column("next_in_group", "TreeNextHaloInFOFgroup", "i8", "pointer"),
    Column("branch", "TreeBranch", "i8", "pointer"),
    Column("size", "SubhaloLen", "i8"),
    Column("mass", "SubhaloMass", unit="mass"),
    Column("m200c", "Subhalo_M_Crit200", unit="mass"),
    Column("m200m", "Subhalo_M_Mean200", unit="mass"),
    Column("mvir", "Subhalo_M_TopHat200", unit="mass"),
    Column("group_m200c", "Group_M_Crit200", unit="mass"),
    Column("position", "SubhaloPos", ("f8", 3)),
    Column("velocity", "SubhaloVel", ("f8", 3)),
    Column("vmax", "SubhaloVmax"),
    Column("rmax", "SubhaloVmaxRad"),
    Column("dispersion", "SubhaloVelDisp"),
    Column("spin", "SubhaloSpin", ("f8", 3)),
    Column("central_id", "SubhaloIDMostbound", "u8"),
    Column("is_subhalo", "SubhaloIsInHost", "?"),
    Column("contamination", "SubhaloContamination"),
    Column("sphericity", "SubhaloProtohaloSphericity"),
    Column("limit_ratio", "SubhaloLimitRatio"),
    Column("peak_mass", "BranchPeakMass", unit="mass"),
    Column("half_mass_sphericity", "BranchHalfMassSphericity"),
    Column("spurious", "BranchIsSpurious", "?"),
)
NODE = np.dtype([("a", "f8"), *((column.name, column.dtype) for column in COLUMNS)])
SCALES = {"mass": units.GADGET_MASS}
POINTERS = tuple(column.name for column in COLUMNS if column.unit == "pointer")
