"""The columns of a catalogue, and their names and units in its file."""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from nova_mpi.core import units
from nova_mpi.io.table_files import Format

FORMAT = Format("catalogue", 2, "halo catalogue")


class Column(NamedTuple):
    name: str
    # After "Group" or "Subhalo". pynbody guesses units from Mass, _M_, Pos, _R_, CM and Vel in it.
    dataset: str
    dtype: Any = "f8"
    unit: str = ""
    since: int = 1  # the format version. Older files give NaN, or false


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
    Column("contamination", "Contamination", since=2),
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
        Column("dispersion", "VelDisp", unit="velocity", since=2),
        Column("spin", "Spin", ("f8", 3), since=2),
    ),
}
GROUP, HALO = (np.dtype([(c.name, c.dtype) for c in columns]) for columns in COLUMNS.values())


def file_units(length_unit: float, a: float) -> dict[str, float]:
    """Both readers take every velocity for v/√a, whatever Gadget-4 itself writes."""
    return {"length": length_unit, "mass": units.GADGET_MASS, "velocity": sqrt(a)}
