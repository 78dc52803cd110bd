"""Text files and tables of numbers, however an editor or a spreadsheet saved them."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.wrappers import refuse_wrapped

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
_TOTAL = re.compile(r"(grand_)?totals?_?|sum|mean|average", re.I)  # a spreadsheet's last row
_PLAIN_DIGITS = {0x2212: "-"} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def read_text(path: Path) -> str:
    """Decoded, with plain newlines and spaces, and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    refuse_wrapped(path, data)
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
    if match := _NUMBER.fullmatch(word.translate(_PLAIN_DIGITS)):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(word) if re.fullmatch(r"[+-]?(nan|inf|infinity)", word, re.I) else None


class Table(NamedTuple):
    columns: np.ndarray  # (columns, rows), finite
    heading: list[str]  # the lines before the first row
    places: list[int]  # of the columns among the words of a row, from 0
    words: int  # in a row, with its text and its row number


def read_table(path: Path) -> Table:
    """Rows of numbers. Text may come before, after and beside them, but only comments between."""
    lines = read_text(path).split("\n")
    split = [[(word, parse_number(word)) for word in _words(line)] for line in lines]
    places, length = _layout(split)
    rows: list[list[float]] = []
    heading, footer = [], None
    for number, (line, cells) in enumerate(zip(lines, split, strict=True), 1):
        is_total = cells and _TOTAL.fullmatch(cells[0][0])
        if len(places) < length and _numbers_among(cells) == places and not (is_total and rows):
            cells = [cells[i] for i in places]
        words, values = [word for word, _ in cells], [value for _, value in cells]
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
        columns, places, length = columns.T, [0, 1], 2  # numpy.savetxt(path, (k, P))
    if len(columns) > 2 and columns[0, 0] in (0, 1) and (np.diff(columns[0]) == 1).all():
        columns, places = columns[1:], places[1:]  # row numbers, as pandas and R write them
    return Table(columns, heading, places, length)


def _numbers_among(cells: list[tuple[str, float | None]]) -> list[int]:
    return [i for i, (_, value) in enumerate(cells) if value is not None]


def _layout(lines: list[list[tuple[str, float | None]]]) -> tuple[list[int], int]:
    """Where most rows have their numbers, and how many words they have."""
    rows = [(tuple(_numbers_among(cells)), len(cells)) for cells in lines]
    places = Counter(found for found, _ in rows if len(found) > 1).most_common(1)
    if not places:
        return [], 0
    return list(places[0][0]), max(length for found, length in rows if found == places[0][0])


def _words(line: str) -> list[str]:
    line = re.sub(r'"([^"]*)"', lambda text: _one_word(text[1]), line)
    line = re.split(r"[#!%]|//", line)[0].replace('"', " ")
    if "\t" in line.strip() or ";" in line or "," in line:  # then a name may have spaces in it
        line = re.sub(r"(?<![^\t;,])\s*[^\W\d][^\t;,]*", lambda text: _one_word(text[0]), line)
    words = line.replace(";", " ").split()
    numbers = [word for word in words if not word[0].isalpha() or "," in word]
    if len(numbers) > 1 and all(_DECIMAL_COMMA.fullmatch(word) for word in numbers):
        return [word.replace(",", ".") for word in words]
    return re.sub("[,;]", " ", line).split()


def _one_word(text: str) -> str:
    """A cell of text, which must not split into numbers or start a comment."""
    text = text.strip()
    is_numeric = re.fullmatch(r"[-+−\d.,eEdD\s]*", text)
    return f" {text if is_numeric else re.sub(r'[^0-9A-Za-z]', '_', text)} "
