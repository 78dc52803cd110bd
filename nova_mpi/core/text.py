"""Text files and tables of numbers, however an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log

_MAX_BYTES = 1 << 26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes 1.0D-03, and leaves out the letter if the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")


def read_text(path: Path) -> str:
    """Decoded, with plain newlines and spaces, and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: not a text file, or a truncated one") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text or len(data) > _MAX_BYTES:
        raise InputError(f"{path}: not a text file")
    text = re.sub(r"\r+\n|\r", "\n", text)
    return text.translate({0xFEFF: None, 0x1A: None, 0xA0: " "})


def parse_number(word: str) -> float | None:
    """A real as C or Fortran writes it, or None."""
    if match := _NUMBER.fullmatch(word.replace("−", "-")):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(word) if re.fullmatch(r"[+-]?(nan|inf|infinity)", word, re.I) else None


class Table(NamedTuple):
    columns: np.ndarray  # (columns, rows), finite
    heading: list[str]  # the lines before the first row


def read_table(path: Path) -> Table:
    """Rows of numbers. Text may come before and after them, but only comments between."""
    rows: list[list[float]] = []
    heading, footer = [], None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = _words(line)
        values = [parse_number(word) for word in words]
        row = [value for value in values if value is not None]
        outside = values and (values[0] is None or (not rows and len(row) == 1))
        if outside and values[-1] is not None and "." in words[-1] and not {*"=:"} & {*line}:
            log.warning(f"{path}: line {number} is taken for text, not a row: {line.strip()!r}")
        if not rows and (len(row) < max(len(words), 2)):  # a lone number is a count of rows
            heading += [line] if line.strip() else []
        elif words and values[0] is None:
            footer = footer or f"line {number} is not a row of numbers: {line.strip()!r}"
        elif words:
            if footer:
                raise InputError(f"{path}: {footer}")
            if len(row) < len(words) or not np.isfinite(row).all():
                raise InputError(
                    f"{path}: line {number} holds NaN or what is not a number: {line.strip()!r}"
                )
            if rows and len(row) != len(rows[0]):
                raise InputError(
                    f"{path}: line {number} has {len(row)} columns, "
                    f"but the first row has {len(rows[0])}"
                )
            rows.append(row)
    if len(rows) < 2:
        raise InputError(
            f"{path}: not a table: it needs two or more rows that hold only numbers, "
            "in two or more columns"
        )
    columns = np.array(rows).T
    if len(rows) == 2 and len(columns) > 2 and (np.diff(rows[0]) > 0).all():
        columns = columns.T  # numpy.savetxt(path, (k, P))
    if len(columns) > 2 and columns[0, 0] in (0, 1) and (np.diff(columns[0]) == 1).all():
        columns = columns[1:]  # row numbers, as pandas and R write them
    return Table(columns, heading)


def _words(line: str) -> list[str]:
    line = re.split(r"[#!%]|//", line)[0].replace('"', " ")
    words = line.replace(";", " ").split()
    if len(words) > 1 and all(_DECIMAL_COMMA.fullmatch(word) for word in words):
        return [word.replace(",", ".") for word in words]
    return re.sub("[,;]", " ", line).split()
