"""Reading tables of P(k) and of transfer functions, from CAMB, CLASS or the user's own script.

The heading says which columns to use, and their units. Where it is ambiguous, a key must.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.text import read_table
from nova_mpi.io import headings
from nova_mpi.io.headings import matching

FORMAT_VERSION = 1  # of the table that a run saves
SAVED_TITLE = "# nova-mpi linear spectrum, format version"
_CAMB_WIDTHS, _CAMB_TOTAL = (7, 13), 6
_RATIOS = (headings.AMPLITUDE_RATIO, headings.POWER_RATIO, headings.VAGUE_RATIO)
_SPECTRA = (*headings.OVERDENSITY, *headings.SCALED_TRANSFER, headings.POWER, headings.VARIANCE)


class SpectrumTable(NamedTuple):
    k: np.ndarray  # h/Mpc, increasing
    values: np.ndarray  # P in (Mpc/h)³, or the matter's δ for unit primordial curvature
    is_transfer: bool


def read_spectrum_table(
    path: Path,
    h: float,
    column: int | None = None,
    k_unit: str | None = None,
    power_unit: str | None = None,
) -> SpectrumTable:
    """The arguments after `h` are the keys `spectrum_*`, which overrule the heading."""
    table = _Columns(path, "spectrum", _SPECTRA)
    if z := headings.stated_redshift(table.heading):
        log.warning(f"{path}: its heading says z = {z:g}, but it is used as the spectrum at z = 0")
    index = table.choose(column)
    name, values = table.name(index), table.columns[index]
    # CAMB's tables hold δ / k², with k in 1/Mpc.
    is_scaled = table.width > 2 and bool(
        matching([name], "|".join((*headings.SCALED_TRANSFER, "-t_.*")))
    )
    if table.width in _CAMB_WIDTHS and not matching([name], "|".join((*_SPECTRA, r"d_.*"))):
        is_scaled = _is_flat_on_large_scales(table.k, values)
        if not (is_scaled or column):
            raise table.which_column()
    k_unit = k_unit or table.k_unit(doubtful=any("h" not in unit for unit in table.power_units))
    k = table.k * _in_h_per_mpc(k_unit, h)

    if is_scaled or name.startswith("d_"):
        delta = np.abs(values) * ((k * h) ** 2 if is_scaled else 1)
        is_wrong = is_scaled and k[1] < 2e-3 and not _is_flat_on_large_scales(k, values)
        if is_wrong or (k[0] < 2e-3 and k[-1] > 0.1 and np.interp(0.1, k, delta) < 3 * delta[0]):
            raise table.error("column", f"the column {name} has not the shape of matter's transfer")
        return SpectrumTable(k, delta, is_transfer=True)
    _check_power_name(path, name)
    if matching([name], headings.VARIANCE) and not power_unit:
        values = values * 2 * np.pi**2 / k**3
    else:
        values = values / _in_h_per_mpc(power_unit or table.power_unit(k_unit), h) ** 3
    _check_power(path, k, values)
    return SpectrumTable(k, values, is_transfer=False)


def read_transfer_ratio(
    path: Path,
    h: float,
    column: int | None = None,
    k_unit: str | None = None,
    ratio: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """k [h/Mpc] and T = √(P / P_cold). The arguments after `h` are the keys `transfer_*`."""
    table = _Columns(path, "transfer", _RATIOS)
    is_whole = not column and table.width > 2 and not (abs(table.columns[1:, 0] - 1) < 0.5).any()
    index = 1 if is_whole else table.choose(column)
    values = table.columns[index]
    if not 0.5 < values[0] < 1.5:
        raise InputError(
            f"{path}: needs two columns, k and T = √(P / P_cold), with T near 1 at the lowest k. "
            "A whole CAMB or CLASS table goes in initial_conditions.power_spectrum"
        )
    if (ratio or _ratio_of(table, table.name(index))) == "power":
        if values.min() < 0:
            raise InputError(f"{path}: a ratio of powers cannot be {values.min():g}")
        values = np.sqrt(values)
    k = table.k * _in_h_per_mpc(k_unit or table.k_unit(), h)
    if values[k < 0.1].min(initial=1) < 0.5:
        log.warning(f"{path}: T is below a half at k < 0.1 h/Mpc. Is it relative to cold matter?")
    return k, values


def format_spectrum(k: np.ndarray, power: np.ndarray, origin: str) -> str:
    rows = (f"{x!r} {y!r}\n" for x, y in zip(k.tolist(), power.tolist(), strict=True))
    return (
        f"{SAVED_TITLE} {FORMAT_VERSION}\n"
        f"# Cold matter at z = 0, from {origin}\n# k [h/Mpc]  P [(Mpc/h)^3]\n{''.join(rows)}"
    )


class _Columns:
    """A table in order of k. `wanted` are patterns of the values' name, the best first."""

    def __init__(self, path: Path, prefix: str, wanted: tuple[str, ...]) -> None:
        self.path, self._prefix, self._wanted = path, prefix, wanted
        table = read_table(path)
        self.heading, self._places, self.width = table.heading, table.places, len(table.columns)
        if version := re.match(rf"{SAVED_TITLE} (\d+)", "\n".join(self.heading)):
            if int(version[1]) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: format version {version[1]} is newer than this nova-mpi reads "
                    f"({FORMAT_VERSION}): upgrade nova-mpi"
                )
            self.heading = self.heading[-1:]  # the line before holds any file's name
        self.names: list[str] = []  # if the heading has one for each column
        self._stale: list[str] = []  # if it lists columns, but not as many
        line = self._find_names(table.words)
        # The list of columns comes first: CLASS's prose above it gives k in 1/Mpc too.
        listed, prose = map(headings.stated_units, (self.heading[line:], self.heading[:line]))
        self._k_units = listed.wavenumber or prose.wavenumber
        self.power_units = listed.power or prose.power
        self._lists_other_unit = bool(self.names) and listed.hint_of_no_h
        self._hint_of_no_h = listed.hint_of_no_h or prose.hint_of_no_h
        self._k_index = next(iter(matching(self.names, headings.WAVENUMBER)), 0)
        self.columns = _in_order(path, table.columns, self._k_index)
        self.k = self.columns[self._k_index]

    def _find_names(self, words: int) -> int:
        """Returns the line of the heading that lists the columns, or 0. A row has `words`."""
        for line, text in reversed(list(enumerate(self.heading))):
            names = headings.column_names(text)
            if len(names) == self.width and matching(names, headings.LOGARITHM):
                raise InputError(
                    f"{self.path}: its heading says that it holds logarithms: undo them"
                )
            k = matching(names, headings.WAVENUMBER)
            if k and len(names) in (self.width, words):
                self.names = names if len(names) == self.width else [names[i] for i in self._places]
                return line
            if k[:1] == [0] and matching(names, "|".join((*self._wanted, r"d_\w+|cdm"))):
                self._stale = names
                return line
        return 0

    def name(self, index: int) -> str:
        return self.names[index] if self.names else ""

    def choose(self, column: int | None) -> int:
        """The index of the values. `column` counts all of the file's, from 1."""
        if column:
            if column - 1 not in self._places or column - 1 == self._places[self._k_index]:
                raise self.error("column", f"it has no column {column} of numbers beside k")
            return self._places.index(column - 1)
        rivals = matching(self._stale, "|".join((*self._wanted, r"d_\w+")))
        if self._stale and (self.width > 2 or len(rivals) > 1):
            counts = f"{len(self._stale)} columns, but its rows have {self.width}"
            raise self.error("column", f"its heading names {counts}", "that of the values, from 1")
        if self.width == 2:
            return 1 - self._k_index
        found = next(filter(None, (matching(self.names, name) for name in self._wanted)), [])
        if len(found) == 1:
            return found[0]
        if found or self.width not in _CAMB_WIDTHS:
            raise self.which_column()
        return _CAMB_TOTAL

    def k_unit(self, doubtful: bool = False) -> str:
        """As the heading has it, or else h/Mpc, unless that is `doubtful`."""
        named = self._k_units
        if len(named) > 1 or (not named and (doubtful or self._hint_of_no_h)):
            raise self.error("k_unit", "the unit of k is unclear", '"h/Mpc" or "1/Mpc"')
        return next(iter(named), "h/Mpc")

    def power_unit(self, k_unit: str) -> str:
        """As the heading has it, or else (Mpc/h)³, unless k or another unit has no h."""
        named = self.power_units
        if len(named) > 1 or (not named and (k_unit != "h/Mpc" or self._lists_other_unit)):
            raise self.error("unit", "the unit of P is unclear", '"(Mpc/h)^3" or "Mpc^3"')
        return next(iter(named), "(Mpc/h)^3")

    def which_column(self) -> InputError:
        names = f" ({', '.join(self.names)})" if self.names else ""
        cause = f"cannot tell which of its {self.width} columns{names} to use"
        return self.error("column", cause, "its number, from 1")

    def error(self, key: str, cause: str, values: str = "another") -> InputError:
        key = f"initial_conditions.{self._prefix}_{key}"
        return InputError(f"{self.path}: {cause}. Set {key} to {values}")


def _ratio_of(table: _Columns, name: str) -> str:
    """Whether a ratio is of amplitudes, as it is if nothing says, or of powers."""
    prose = headings.stated_ratio(table.heading)
    misnamed = re.search(r"(?m)\bt(\(k\))?\s*=\s*p\S*\s*/", "\n".join(table.heading).lower())
    if matching([name], headings.POWER_RATIO) and not re.match("sqrt|√", name):
        return "power"
    if not misnamed and matching([name], headings.AMPLITUDE_RATIO):
        return "amplitude"
    is_vague = not prose and matching([name], f"{headings.VAGUE_RATIO}|{headings.POWER}")
    if misnamed or is_vague or prose == "vague":
        cause = "its heading leaves open whether the ratio is T or T² = P / P_cold"
        raise table.error("ratio", cause, '"amplitude" or "power"')
    return prose or "amplitude"


def _in_h_per_mpc(unit: str, h: float) -> float:
    """The inverse of the length that `unit` is made of."""
    return (1e3 if "kpc" in unit else 1.0) / (1.0 if "h" in unit else h)


def _in_order(path: Path, columns: np.ndarray, k_index: int) -> np.ndarray:
    if columns[k_index].min() < 0:
        raise InputError(
            f"{path}: k has negative values. If the columns are logarithms, undo them first"
        )
    repeated = np.r_[False, (np.diff(columns) == 0).all(axis=0)]
    columns = columns[:, (columns[k_index] > 0) & ~repeated]
    if columns.shape[1] < 2:
        raise InputError(f"{path}: it needs two or more rows with k > 0")
    if (np.diff(columns[k_index]) < 0).all():
        columns = columns[:, ::-1]
    if (wrong := np.diff(np.log(columns[k_index])) <= 0).any():
        raise InputError(
            f"{path}: the first column must be k, in order, "
            f"but it repeats or turns back after {columns[k_index, wrong.argmax()]:g}"
        )
    return columns


def _is_flat_on_large_scales(k: np.ndarray, values: np.ndarray) -> bool:
    """True of a transfer function, while P grows about as k."""
    large = np.abs(values[k <= max(2e-3, k[1])])
    return bool(large.max() <= large.min() * (k[len(large) - 1] / k[0]) ** 0.3)


def _check_power_name(path: Path, name: str) -> None:
    if matching([name], "|".join(_RATIOS[:2])):
        raise InputError(
            f"{path}: its heading calls the column {name}, but a table of two columns must hold "
            "k and P. A ratio to cold matter goes in initial_conditions.transfer_function"
        )
    if re.match(r"k\^?3[^/]*$", name):
        raise InputError(f"{path}: the column is {name}. Give P, or Delta^2 = k^3 P / 2 pi^2")
    if re.search("(_|^pk?)nl|non_?-?lin|halofit", name):
        log.warning(f"{path}: its heading calls the column {name}, but it is used as linear")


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
