"""Writing steps.csv, on one rank."""

import os
from collections.abc import Mapping
from pathlib import Path

from nova_mpi.core.errors import NovaError
from nova_mpi.io.atomic import atomic


def append_step(path: Path, row: Mapping[str, object], durable: bool = False) -> None:
    """Adds a row. If `durable`, the table is on the disk when this returns."""
    try:
        columns = _columns(path)
        if new := [name for name in row if name not in columns]:
            # An earlier release may have begun the table. Its rows get zeros.
            columns += new
            lines = [line + ",0" * len(new) for line in _whole_lines(path)[1:]]
            _rewrite(path, [",".join(columns), *lines])
        with path.open("a", encoding="utf-8") as file:
            print(*(row.get(name, 0) for name in columns), sep=",", file=file, flush=True)
            if durable:
                os.fsync(file.fileno())
    except OSError as error:
        raise NovaError(f"{path}: cannot write: {error.strerror}") from None


def drop_steps_after(path: Path, step: int) -> None:
    """Also drops what a crash left of a row."""
    if lines := _whole_lines(path):
        header, *rows = lines
        numbered = ((row.partition(",")[0], row) for row in rows)
        kept = [row for first, row in numbered if first.isdecimal() and int(first) <= step]
        _rewrite(path, [header, *kept] if header.startswith("step,") else [])


def _columns(path: Path) -> list[str]:
    with path.open("a+", encoding="utf-8", errors="replace") as file:
        file.seek(0)
        header = file.readline()
    return header.strip().split(",") if header.endswith("\n") else []


def _whole_lines(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    return text.split("\n")[:-1]


def _rewrite(path: Path, lines: list[str]) -> None:
    with atomic(path) as temporary:
        temporary.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
