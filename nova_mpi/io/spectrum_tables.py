"""Reading tables of P(k) and of transfer functions, from CAMB, CLASS or the user's own script."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.text import Table, read_table

FORMAT_VERSION = 1  # of the table that a run saves
SAVED_TITLE = "# nova-mpi linear spectrum, format version"
_CAMB_WIDTHS, _CAMB_TOTAL = (7, 13), 6
_K_WITH_H = re.compile(r"\bk\s*(\[|\(|in|/)\s*h\b")
_K_WITHOUT_H = re.compile(r"(?m)\bk\s*(\[|\(|in)\s*(1\s*/\s*Mpc|Mpc\^?\{?-1\}?)\s*([\]),;]|$)")


class SpectrumTable(NamedTuple):
    k: np.ndarray  # h/Mpc, increasing
    values: np.ndarray  # P in (Mpc/h)³, or the matter's δ for unit primordial curvature
    is_transfer: bool


def read_spectrum_table(path: Path, h: float) -> SpectrumTable:
    table = _by_wavenumber(path)
    k, width = table.columns[0], len(table.columns)
    heading = "\n".join(table.heading)
    names = {name: int(i) - 1 for i, name in re.findall(r"(\d+):(d_\w+)", heading)}
    if (z := re.search(r"redshift z=(\d+\.?\d*)", heading)) and float(z[1]) > 0:
        log.warning(f"{path}: its heading says z = {z[1]}, but it is used as the spectrum at z = 0")
    if width == 2:
        _check_power(path, k, table.columns[1])
        return SpectrumTable(k, table.columns[1], is_transfer=False)
    if names:
        column = names.get("d_m", names.get("d_tot", width))
        if column >= width:
            raise InputError(f"{path}: this CLASS table has neither a d_m nor a d_tot column")
        return SpectrumTable(k, np.abs(table.columns[column]), is_transfer=True)
    if width in _CAMB_WIDTHS and _is_flat_on_large_scales(k, table.columns[_CAMB_TOTAL]):
        return SpectrumTable(k, np.abs(table.columns[_CAMB_TOTAL]) * (k * h) ** 2, is_transfer=True)
    raise InputError(
        f"{path}: cannot tell which of its {width} columns to use. Give two columns, k and P, "
        "or a transfer table as CAMB or CLASS wrote it"
    )


def read_transfer_ratio(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """k [h/Mpc] and T = √(P / P_cold)."""
    columns = _by_wavenumber(path).columns
    if len(columns) != 2 or not 0.5 < columns[1, 0] < 1.5:
        raise InputError(
            f"{path}: needs two columns, k and T = √(P / P_cold), with T near 1 at the lowest k. "
            "A whole CAMB or CLASS table goes in initial_conditions.power_spectrum"
        )
    return columns[0], columns[1]


def format_spectrum(k: np.ndarray, power: np.ndarray, origin: str) -> str:
    rows = (f"{x!r} {y!r}\n" for x, y in zip(k.tolist(), power.tolist(), strict=True))
    return (
        f"{SAVED_TITLE} {FORMAT_VERSION}\n"
        f"# Cold matter at z = 0, from {origin}\n# k [h/Mpc]  P [(Mpc/h)^3]\n{''.join(rows)}"
    )


def _by_wavenumber(path: Path) -> Table:
    columns, heading = _named_columns(read_table(path))
    text = "\n".join(heading)
    version = re.search(rf"{SAVED_TITLE} (\d+)", text)
    if version and int(version[1]) > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {version[1]} is newer than this nova-mpi reads "
            f"({FORMAT_VERSION}): upgrade nova-mpi"
        )
    if _K_WITHOUT_H.search(text) and not _K_WITH_H.search(text):
        raise InputError(f"{path}: its heading gives k in 1/Mpc, but k must be in h/Mpc")
    if columns[0].min() < 0:
        raise InputError(
            f"{path}: k has negative values. If the columns are logarithms, undo them first"
        )
    repeated = np.r_[False, (np.diff(columns) == 0).all(axis=0)]
    columns = columns[:, (columns[0] > 0) & ~repeated]
    if columns.shape[1] < 2:
        raise InputError(f"{path}: it needs two or more rows with k > 0")
    if (np.diff(columns[0]) < 0).all():
        columns = columns[:, ::-1]
    if (wrong := np.diff(np.log(columns[0])) <= 0).any():
        raise InputError(
            f"{path}: the first column must be k, in order, "
            f"but it repeats or turns back after {columns[0, wrong.argmax()]:g}"
        )
    return Table(columns, heading)


def _named_columns(table: Table) -> Table:
    """Only k and P, in that order, if the heading gives exactly one column each of those names."""
    last = re.sub(r"\[.*?\]|\(.*?\)\S*?(?=[\s,;]|$)", "", "".join(table.heading[-1:]).lower())
    names = re.findall(r"[^\s,;#\"]+", last)
    k = [i for i, name in enumerate(names) if name in ("k", "kh", "k/h")]
    power = [i for i, name in enumerate(names) if name.startswith("p")]
    if len(names) != len(table.columns) or len(k) != 1 or len(power) != 1:
        return table
    is_power = names[power[0]] in ("p", "pk", "p_k", "power")  # and not CAMB's "photon"
    return Table(table.columns[k + power], table.heading) if is_power else table


def _is_flat_on_large_scales(k: np.ndarray, values: np.ndarray) -> bool:
    """True of a transfer function, while P grows about as k."""
    large = np.abs(values[k <= max(2e-3, k[1])])
    return bool(large.max() <= large.min() * (k[len(large) - 1] / k[0]) ** 0.3)


def _check_power(path: Path, k: np.ndarray, power: np.ndarray) -> None:
    if power.min() < 0 or power.max() == 0:
        raise InputError(
            f"{path}: P is {power.min():g} at k = {k[power.argmin()]:g}, but must not be negative "
            "or all zero. If the column is a logarithm, undo it first"
        )
    if k[1] < 2e-3 and _is_flat_on_large_scales(k, power) and power[-1] < 0.5 * power[0]:
        raise InputError(
            f"{path}: the second column is flat on large scales, as a transfer function is. "
            "A table of two columns must hold k and P"
        )
