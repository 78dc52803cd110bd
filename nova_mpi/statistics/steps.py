"""Reading a run's steps.csv."""

from pathlib import Path

import numpy as np

from nova_mpi.core.errors import InputError

History = dict[str, np.ndarray]


def read_history(path: Path) -> History:
    """Its columns. A last row that a running job has half written is left out."""
    if not path.is_file():
        raise InputError(f"{path}: no such file: a history needs the directory of a run")
    header, *lines = path.read_text(errors="replace").split("\n")
    names = header.strip().split(",")
    if missing := {"a", "max_level", "energy_error", "imbalance"} - set(names):
        raise InputError(f"{path}: no column {min(missing)}: not the steps of a run")
    try:
        table = np.array([line.split(",") for line in lines[:-1]], float).reshape(-1, len(names))
    except ValueError:
        raise InputError(f"{path}: every row must hold {len(names)} numbers") from None
    return dict(zip(names, table.T, strict=True))


def phase_seconds(history: History) -> dict[str, float]:
    """The wall time of each phase over all steps."""
    phases = [name for name in history if name.startswith("seconds_")]
    return {name.removeprefix("seconds_"): float(history[name].sum()) for name in phases}
