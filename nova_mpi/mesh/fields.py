"""What a level remembers from step to step, and how that survives rebuilding and moving."""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.access import load, read, store, write
from nova_mpi.compiled.jit import kernel
from nova_mpi.compiled.native import empty_field
from nova_mpi.domain.hilbert import first_key
from nova_mpi.domain.stretches import Domain
from nova_mpi.mesh.level import VOID, Level, hash_table, new_field
from nova_mpi.mesh.octs import decode, slot_of
from nova_mpi.parallel.comm import Comm

# Columns of `Fields.marks`. The first eight hold what the refinement rule made of each cell.
SPLIT = 8  # the cells that were split
PARENTS = 9  # the cells that have a child which wants to split
MARKS = 10
_NAN_IF_NEW = np.array([np.nan, 0], np.float32)

# One oct in a checkpoint, or on its way to another rank.
RECORD = np.dtype(
    [
        ("level", "u1"),
        ("code", "<i8"),
        ("potential", "<f4", 8),
        ("detail", "<f4", 8),
        ("marks", "u1", MARKS),
    ]
)
_COLUMNS = ("code", "potential", "detail", "marks")  # in the order of `Fields`


class Fields(NamedTuple):
    """Rows that match `codes`, after the void."""

    codes: np.ndarray
    potential: np.ndarray  # of the last solve; NaN in an oct that is newer than that
    detail: np.ndarray  # the potential less the parent's: the next solve's first guess.
    # It is 0 in the shell, whose rows it may lack. The base level needs none, and has no rows.
    marks: np.ndarray


_NOTHING = Fields(np.array([VOID]), new_field(1), new_field(1), np.zeros((1, MARKS), np.uint8))


def inherit(
    level: Level, old: Fields | None, table: np.ndarray | None = None, is_base: bool = False
) -> Fields:
    """The fields of a new level, taken from the octs that existed before.

    Only the rows that this rank owns are set.
    """
    old = old or _NOTHING
    table = hash_table(old.codes) if table is None else table
    arrays = _inherit(old, table, level.codes, level.own, level.shell, is_base)
    return Fields(level.codes, *arrays)


def to_records(number: int, fields: Fields, rows: np.ndarray) -> np.ndarray:
    """Some `rows` of a level."""
    records = np.zeros(len(rows), RECORD)
    records["level"] = number
    for name, column in zip(_COLUMNS, fields, strict=True):
        if len(column):
            records[name] = column.take(rows * (rows < len(column)), axis=0)
    return records


def from_records(records: np.ndarray, base: int) -> dict[int, Fields]:
    """Groups records by level."""
    levels: dict[int, Fields] = {}
    _add_records(levels, records, base)
    return levels


def migrate(comm: Comm, domain: Domain, base: int, levels: dict[int, Fields]) -> None:
    """Sends the octs of all `levels` to their owners. Collective.

    Rows whose code is VOID are ignored, and those that leave become such.
    """
    leaving, destinations = [np.zeros(0, RECORD)], [np.zeros(0, np.int32)]
    for number, fields in levels.items():
        rows = np.flatnonzero(fields.codes != VOID)
        owners = domain.ranks_of(oct_keys(fields.codes[rows], number))
        rows, owners = rows[owners != comm.rank], owners[owners != comm.rank]
        leaving.append(to_records(number, fields, rows))
        destinations.append(owners)
        fields.codes[rows] = VOID
    (records,) = comm.route(np.concatenate(destinations), np.concatenate(leaving))
    _add_records(levels, records, base)


def _add_records(levels: dict[int, Fields], records: np.ndarray, base: int) -> None:
    for number in np.unique(records["level"]).tolist():
        fields = levels.get(number) or _nothing(number == base)
        levels[number] = _extend(fields, records, records["level"] == number)


def _nothing(is_base: bool) -> Fields:
    return _NOTHING._replace(detail=new_field(0)) if is_base else _NOTHING


def _extend(fields: Fields, records: np.ndarray, rows: np.ndarray) -> Fields:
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
def _inherit(
    old: Fields,
    table: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    shell: int,
    is_base: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    potential, detail = empty_field(len(codes)), empty_field(0 if is_base else shell)
    marks = np.zeros((len(codes), MARKS), np.uint8)
    following = 0
    for row in rows:
        # Both levels are in one order, and mostly alike, so the hash table is seldom needed.
        source = min(following, len(old.codes) - 1)
        if old.codes[source] != codes[row]:
            source = table[slot_of(table, old.codes, codes[row])]
        following = source + 1 if source else following
        store(potential, row, load(old.potential, source) + _NAN_IF_NEW[min(source, 1)])
        if row < shell:
            if not is_base:
                store(detail, row, load(old.detail, source * (source < len(old.detail))))
            write(marks, MARKS * row, read(old.marks, MARKS * source))
            for column in (SPLIT, PARENTS):
                marks[row, column] = old.marks[source, column]
    return potential, detail, marks
