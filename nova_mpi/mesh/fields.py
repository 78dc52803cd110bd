"""What a level remembers from step to step, and how that survives rebuilding and moving."""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.simd import load, splat, store
from nova_mpi.domain.hilbert import first_key
from nova_mpi.mesh.level import VOID, Level, hash_table, new_field
from nova_mpi.mesh.octs import decode, slot_of
from nova_mpi.parallel.comm import Comm

# Columns of `Fields.marks`. The first eight hold what the refinement rule made of each cell.
SPLIT = 8  # the cells that were split
PARENTS = 9  # the cells that have a child which wants to split
_MARKS = 10

# One oct in a checkpoint, or on its way to another rank.
RECORD = np.dtype(
    [
        ("level", "u1"),
        ("code", "<i8"),
        ("potential", "<f4", 8),
        ("detail", "<f4", 8),
        ("marks", "u1", _MARKS),
    ]
)
_COLUMNS = ("code", "potential", "detail", "marks")  # in the order of `Fields`


class Fields(NamedTuple):
    """Rows that match `codes`, after the void."""

    codes: np.ndarray
    potential: np.ndarray  # of the last solve; NaN in an oct that is newer than that
    detail: np.ndarray  # the potential less the parent's: the next solve's first guess.
    # The base level needs none, so there it has no rows.
    marks: np.ndarray


_NOTHING = Fields(np.array([VOID]), new_field(1), new_field(1), np.zeros((1, _MARKS), np.uint8))


def inherit(
    level: Level, old: Fields | None, table: np.ndarray | None = None, is_base: bool = False
) -> Fields:
    """The fields of a new level, taken from the octs that existed before. Collective."""
    old = old or _NOTHING
    marks = np.zeros((level.size, _MARKS), np.uint8)
    new = Fields(level.codes, new_field(level.size), new_field(0 if is_base else level.size), marks)
    _copy_rows(old, hash_table(old.codes) if table is None else table, new, level.own, level.live)
    for field in filter(len, new[1:]):
        level.halo.fill(field)
    return new


def to_records(number: int, fields: Fields, rows: np.ndarray) -> np.ndarray:
    """Some `rows` of a level."""
    records = np.zeros(len(rows), RECORD)
    records["level"] = number
    for name, column in zip(_COLUMNS, fields, strict=True):
        if len(column):
            records[name] = column.take(rows, axis=0)
    return records


def from_records(records: np.ndarray, base: int) -> dict[int, Fields]:
    """Groups records by level."""
    levels = {}
    for number in np.unique(records["level"]).tolist():
        rows = records["level"] == number
        levels[number] = _extend(_nothing(number == base), records, rows)
    return levels


def migrate(
    comm: Comm, cuts: np.ndarray, number: int, fields: Fields | None, is_base: bool
) -> Fields:
    """Sends a level's octs to their owners. Collective.

    Rows whose code is VOID are ignored, and those that leave become such.
    """
    fields = fields or _nothing(is_base)
    rows = np.flatnonzero(fields.codes != VOID)
    owners = np.searchsorted(cuts, oct_keys(fields.codes[rows], number), "right") - 1
    rows, owners = rows[owners != comm.rank], owners[owners != comm.rank]
    records = to_records(number, fields, rows)
    fields.codes[rows] = VOID
    (records,) = comm.route(owners, records)
    return _extend(fields, records, slice(None)) if len(records) else fields


def _nothing(is_base: bool) -> Fields:
    return _NOTHING._replace(detail=new_field(0)) if is_base else _NOTHING


def _extend(fields: Fields, records: np.ndarray, rows: np.ndarray | slice) -> Fields:
    return Fields._make(
        np.concatenate((column, records[name][rows])) if len(column) else column
        for name, column in zip(_COLUMNS, fields, strict=True)
    )


@kernel
def oct_keys(codes: np.ndarray, level: int) -> np.ndarray:
    """The first Hilbert key in each oct."""
    keys = np.empty(len(codes), np.int64)
    for i in range(len(codes)):
        x, y, z = decode(codes[i])
        keys[i] = first_key(x, y, z, level - 1)
    return keys


@kernel
def _copy_rows(
    old: Fields, table: np.ndarray, new: Fields, rows: np.ndarray, live: np.ndarray
) -> None:
    for row in rows:
        source = table[slot_of(table, old.codes, new.codes[row])]
        store(new.potential, row, load(old.potential, source) if source else splat(np.nan))
        if source and live[row] and len(new.detail):
            store(new.detail, row, load(old.detail, source))
        for column in range(_MARKS):
            new.marks[row, column] = old.marks[source, column] & live[row]
