"""What every reader makes of its files: a header, and where the columns of numbers lie."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import Any, Protocol
from zlib import crc32

import numpy as np

from nova_mpi.core.errors import InputError

GAS, STARS, NEUTRINOS = 0, 4, 6
# Our snapshots hold this for ΩΛ = 0: at exactly 0, yt would drop every factor of a and h.
NO_LAMBDA = 1e-30


class Column(Protocol):
    def read(self, start: int, stop: int) -> np.ndarray:
        """Some rows, in the file's own units."""


@dataclass(frozen=True)
class Segment:
    """The particles of one type in one piece."""

    path: Path
    type: int
    count: int
    position: Column
    velocity: Column
    ids: Column | None
    mass: Column | float | None
    level: Column | None = None
    marks: Column | None = None


@dataclass(frozen=True)
class Header:
    """What the files state, in their own units. None is what they leave open."""

    box: float | None
    a: float | None
    omega_matter: float | None = None
    omega_lambda: float | None = None
    h: float | None = None
    omega_radiation: float | None = None
    omega_neutrinos: float | None = None  # massive ones, beside Ωm
    w0: float | None = None
    wa: float | None = None
    length_unit: float | None = None  # in Mpc, over h if `per_h`
    mass_unit: float | None = None  # in Msun, over h if `per_h`
    velocity_unit: float | None = None  # in km/s
    per_h: bool | None = None
    over_root_a: bool | None = None  # velocities are v/√a
    fixed_units: bool = False  # the format leaves no choice, and its masses are only ratios


@dataclass(frozen=True)
class Source:
    """A set of files whose headers and sizes have been checked. No particle has been read."""

    path: Path
    format: str
    header: Header
    segments: tuple[Segment, ...]
    is_ours: bool = False  # nova-mpi wrote it

    @property
    def count(self) -> int:
        return sum(segment.count for segment in self.segments)

    def fingerprint(self) -> int:
        """Of the first positions, which tells one set of initial conditions from another."""
        first = self.segments[0]
        return crc32(first.position.read(0, min(first.count, 1000)).astype("<f4").tobytes())

    @property
    def has_marks(self) -> bool:
        return all(segment.marks for segment in self.segments)


def stated(value: Any) -> float | None:
    """A header's number, where writers put zero for what they do not know."""
    return None if value is None or value == 0 else float(value)


def stated_cosmology(omega_matter: Any, omega_lambda: Any, h: Any) -> dict[str, Any]:
    """`Header`'s fields. A zero ΩΛ is meant only if Ωm is there."""
    omega_lambda = 0.0 if omega_lambda == NO_LAMBDA else omega_lambda
    has_lambda = omega_lambda is not None and (omega_matter or omega_lambda)
    return {
        "omega_matter": stated(omega_matter),
        "omega_lambda": float(omega_lambda) if has_lambda else None,
        "h": stated(h),
    }


def scale_factor(path: Path, a: float | None, z: float | None) -> float | None:
    """From a header's time and redshift, which must agree."""
    if not z or z <= -1:  # a zero may only mean that the writer did not fill it in
        return stated(a)
    if a and not isclose(a * (1 + z), 1, rel_tol=1e-3):
        raise InputError(f"{path}: the header's time, {a:g}, is not 1 / (1 + redshift {z:g})")
    return a or 1 / (1 + z)


def sibling_pieces(path: Path, pieces: int) -> list[Path]:
    """All of `name.0`, `name.1`, ... or `name.0.hdf5`, ..., given any one of them."""
    if pieces <= 1:
        return [path]
    match = re.fullmatch(r"(.*)\.(\d+)(\.hdf5|\.h5)?", path.name)
    if not match or int(match[2]) >= pieces:
        raise InputError(
            f"{path}: the header says that this is one of {pieces} pieces, "
            f"but the name has no piece number from .0 to .{pieces - 1}"
        )
    paths = []
    for i in range(pieces):
        paths.append(path.with_name(f"{match[1]}.{i}{match[3] or ''}"))
        if not paths[-1].is_file():
            raise InputError(f"{paths[-1]}: this piece is missing; the header lists {pieces}")
    return paths


def join_pieces(
    format: str, pieces: Sequence[tuple[Path, Header, list[Segment]]], totals: Sequence[int]
) -> Source:
    """Checks that the pieces belong together, and that they hold the header's `totals`.

    Only the low 32 bits of a total are compared, since writers leave junk in the high words.
    """
    first, header, _ = pieces[0]
    for path, other, _ in pieces[1:]:
        for name, value in vars(other).items():
            if value != getattr(header, name):
                raise InputError(
                    f"{path}: the header has {name} = {value}, but that of {first.name} has "
                    f"{getattr(header, name)}: the pieces do not belong together"
                )
    segments = tuple(segment for _, _, found in pieces for segment in found)
    counts = [sum(s.count for s in segments if s.type == kind) for kind in range(len(totals))]
    for kind, total in enumerate(totals if any(totals) else ()):
        n_genic_high_word = kind == 2 and counts[2] == 0 and total == counts[1] >> 32
        if (total - counts[kind]) % 2**32 and not n_genic_high_word:
            raise InputError(
                f"{first}: the header's total for type {kind} is {total} particles, "
                f"but the {'pieces hold' if len(pieces) > 1 else 'file holds'} {counts[kind]}"
            )
    return Source(first, format, header, segments)
