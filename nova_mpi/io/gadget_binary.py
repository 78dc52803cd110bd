"""Reading Gadget's binary formats 1 and 2, in either byte order and precision."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.io.records import MARKER, Rows, byte_order, read_array, read_marker
from nova_mpi.io.source import (
    Header,
    Segment,
    Source,
    join_pieces,
    scale_factor,
    sibling_pieces,
    stated,
    stated_cosmology,
)

_LABEL = 8  # the length of the record that names each block in format 2
_BLOCKS = {"POS": "positions", "VEL": "velocities", "ID": "IDs", "MASS": "masses"}
GADGET_2 = [
    ("counts", "i4", 6),
    ("masses", "f8", 6),
    ("a", "f8"),
    ("z", "f8"),
    ("flags", "i4", 2),
    ("totals", "u4", 6),
    ("cooling", "i4"),
    ("pieces", "i4"),
    ("box", "f8"),
    ("omega_matter", "f8"),
    ("omega_lambda", "f8"),
    ("h", "f8"),
    ("more_flags", "i4", 2),
    ("high_words", "u4", 6),
    ("padding", "u1", 32),
    # What our own files keep at the end of the padding.
    ("signature", "S8"),
    ("omega_radiation", "f8"),
    ("w0", "f8"),
    ("wa", "f8"),
]
SIGNATURE = b"NovaMPI1"  # it ends in the format version


def _gadget_4(types: int) -> list[Any]:
    by_type = [("counts", "i8", (types,)), ("totals", "i8", (types,)), ("masses", "f8", (types,))]
    return [*by_type, ("a", "f8"), ("z", "f8"), ("box", "f8"), ("pieces", "i4")]


# By length. Gadget-4's ends after the number of pieces, its padding, or two counts of trees.
_HEADERS: dict[int, list[Any]] = {
    **{24 * types + end: _gadget_4(types) for types in range(2, 9) for end in (28, 32, 48)},
    256: GADGET_2,
}


def recognises(path: Path) -> bool:
    return byte_order(path, {_LABEL, *_HEADERS}) is not None


def scan(path: Path) -> Source:
    """Checks the headers and record lengths of all the pieces."""
    first = _Piece(path)
    pieces = map(_Piece, sibling_pieces(path, first.fields["pieces"]))
    return join_pieces(
        f"Gadget binary, format {1 + first.labelled}",
        [(piece.path, piece.header(), list(piece.segments())) for piece in pieces],
        first.fields["totals"],
    )


class _Piece:
    """Walks once through the records of a file, without reading any particle."""

    def __init__(self, path: Path) -> None:
        self.path, self.size, self.offset = path, path.stat().st_size, 0
        order = byte_order(path, {_LABEL, *_HEADERS})
        if order is None:
            raise InputError(f"{path}: the file is damaged: it does not start with a Gadget header")
        self.order = order
        self.labelled = self._length() == _LABEL
        if self.labelled and (self._label() != "HEAD" or self._length() not in _HEADERS):
            raise InputError(f"{path}: not a Gadget file: its first block is not a header")
        layout = np.dtype(_HEADERS[self._length()]).newbyteorder(">" if order == ">" else "<")
        record = read_array(path, self._pass(self._length(), "header"), layout, 1)[0]
        self.fields = {name: record[name].tolist() for name in layout.names or ()}
        if min(self.fields["counts"]) < 0:
            raise InputError(f"{path}: the header has a negative count: {self.fields['counts']}")

    def header(self) -> Header:
        fields = self.fields
        own = fields if fields.get("signature") == SIGNATURE else {}
        return Header(
            box=stated(fields["box"]),
            a=scale_factor(self.path, fields["a"], fields["z"]),
            **stated_cosmology(*map(fields.get, ("omega_matter", "omega_lambda", "h"))),
            omega_radiation=stated(own.get("omega_radiation")),
            w0=stated(own.get("w0")),
            wa=stated(own.get("wa")),
        )

    def segments(self) -> Iterator[Segment]:
        counts, table = self.fields["counts"], self.fields["masses"]
        if not any(counts):
            return
        position, velocity = (self._block(name, "f", sum(counts), (3,)) for name in ("POS", "VEL"))
        ids = self._block("ID", "u", sum(counts))
        # The mass block leaves out the types that have a mass in the table.
        listed = [0 if mass else count for count, mass in zip(counts, table, strict=True)]
        masses = self._block("MASS", "f", sum(listed)) if any(listed) else None
        for kind, count in enumerate(counts):
            if count:
                first = sum(counts[:kind])
                mass = masses.skip(sum(listed[:kind])) if masses and listed[kind] else table[kind]
                columns = position.skip(first), velocity.skip(first), ids.skip(first)
                yield Segment(self.path, kind, count, *columns, mass)

    def _block(self, label: str, kind: str, count: int, shape: tuple[int, ...] = ()) -> Rows:
        """The next block of this name. Its length tells whether its numbers have 4 or 8 bytes."""
        name = _BLOCKS[label]
        while self.labelled and self.offset < self.size and (other := self._label()) != label:
            self._pass(self._length(), f"block {other}")
        if self.offset == self.size:
            raise InputError(
                f"{self.path}: the file ends with no {name}: "
                "it is truncated, or is not a whole set of initial conditions"
            )
        for width in (4, 8):
            length = count * prod(shape) * width
            if length % 2**32 == self._length():  # the markers of a very large block overflow
                return Rows(
                    self.path, self._pass(length, name), f"{self.order}{kind}{width}", shape
                )
        raise InputError(
            f"{self.path}: the block of {name} has {self._length()} bytes, "
            f"which disagrees with the header's count of {count} particles"
        )

    def _length(self) -> int:
        return read_marker(self.path, self.offset, self.order)

    def _label(self) -> str:
        label = read_array(self.path, self._pass(_LABEL, "block's label"), "S4", 1)[0]
        return label.decode("ascii", "replace").strip()

    def _pass(self, length: int, name: str) -> int:
        """Moves past a record, and returns the offset of its data."""
        start, end = self.offset + MARKER, self.offset + MARKER + length
        if end + MARKER > self.size:
            raise InputError(
                f"{self.path}: the file is truncated in the {name}: "
                f"it has {self.size} bytes, but needs at least {end + MARKER}"
            )
        if {self._length(), read_marker(self.path, end, self.order)} != {length % 2**32}:
            raise InputError(f"{self.path}: the file is damaged: bad record length at the {name}")
        self.offset = end + MARKER
        return start
