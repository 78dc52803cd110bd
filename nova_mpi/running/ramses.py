"""What a dark-matter-only RAMSES namelist means, as our parameters."""

import os
from collections.abc import Callable, Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.units import HUBBLE
from nova_mpi.io.formats import scan
from nova_mpi.io.source import Source
from nova_mpi.parameters.schema import DEEPEST_LEVEL, Gravity
from nova_mpi.running.namelist import (
    as_integer,
    as_logical,
    as_real,
    as_text,
    parse_namelist,
)
from nova_mpi.running.ramses_keys import BACKGROUND, GROUP_OF, LACKING, NEEDED, sort_keys

T = TypeVar("T")

_KINDS: dict[Any, str] = {
    as_logical: ".true. or .false.",
    as_real: "a finite number",
    as_integer: "a whole number",
    as_text: "text in straight quotes",
}
_MAX_OUTPUTS = 10_000


class RamsesNamelist:
    """`settings` holds our parameters as `section.key`, and `origins` the RAMSES key of each.

    `overrides` will replace some of them, so what only those would need is not checked.
    """

    def __init__(self, path: Path, text: str, overrides: Mapping[str, Any]) -> None:
        self.settings: dict[str, Any] = {}
        self.origins: dict[str, str] = {}
        self._path, self._overrides = path, overrides
        self._entries, self._ignored, self._differences = sort_keys(
            path, parse_namelist(path, text)
        )
        self._refuse_other_physics()
        source = self._initial_conditions()
        self._background()
        self._mesh(source)
        self._zoom()
        self._solvers()
        self._outputs(source)

    def report(self) -> None:
        """Logs what was left out."""
        if self._ignored:
            log.info(f"{self._path}: these keys are ignored:")
        for group, keys in self._ignored.items():
            log.info(f"  &{group}: {', '.join(keys)}")
        for difference in self._differences:
            log.warning(f"{self._path}: {difference}")

    def _refuse_other_physics(self) -> None:
        for key, physics in LACKING.items():
            if self._scalar(key, as_logical):
                raise self._error(key, f"nova-mpi runs dark matter only: it has no {physics}")
        for key in NEEDED:
            if not self._scalar(key, as_logical):
                raise self._error(key, "must be .true.: nova-mpi runs cosmological particles only")
        for key, cause in (
            ("nrestart", "a RAMSES output cannot be continued. Set it to 0 to start afresh"),
            ("gravity_type", "nova-mpi has self-gravity only"),
            ("nboundary", "the box must be periodic"),
        ):
            if self._scalar(key, as_integer):
                raise self._error(key, cause)
        if self._scalar("multiple", as_logical):
            raise self._error("multiple", "GRAFIC files that are split by rank are not supported")
        if any(radius > -1 for radius in self._array("r_refine", as_real).values()):
            raise self._error("r_refine", "refinement cannot be confined to a region")

    def _initial_conditions(self) -> Source | None:
        """Returns the files' headers. If those are wrong, the run's start says why."""
        filetype = self._scalar("filetype", as_text) or "ascii"
        names = {level: name for level, name in self._array("initfile", as_text).items() if name}
        replaced = self._overrides.get("initial_conditions.path")
        if not replaced and filetype.lower() not in ("grafic", "gadget"):
            raise self._error("filetype", f"must be 'grafic' or 'gadget', but is {filetype!r}")
        if not replaced and (gap := min({*range(1, len(names) + 2)} - {*names})) <= max(
            [1, *names]
        ):
            raise self._error("initfile", f"initfile({gap}) is missing")
        paths = [self._locate(names[level]) for level in sorted(names)]
        if replaced:
            paths = [self._path.parent / str(replaced)]
        self._set("initial_conditions.path", "initfile", paths[0])
        if len(paths) > 1:
            self._set("initial_conditions.zoom_levels", "initfile", paths[1:])
        if (a := self._scalar("aexp_ini", as_real)) is not None and a < 1:
            self._set("initial_conditions.a_start", "aexp_ini", a)
        try:
            return scan(paths[0])
        except InputError:
            return None

    def _locate(self, name: str) -> Path:
        """Beside the namelist, or else in the working directory, where RAMSES would look."""
        places = [base / name for base in (self._path.parent, Path.cwd())]
        found = (p for p in places if os.path.lexists(p) or os.path.lexists(f"{p}.0"))
        return next(found, places[0]).absolute()

    def _background(self) -> None:
        """What the files' header lacks. The rest must agree with it."""
        for key, name in BACKGROUND.items():
            if (value := self._scalar(key, as_real)) is not None:
                in_km_s_mpc = name == "h" and value > 10
                self._set(f"cosmology.{name}", key, value / HUBBLE if in_km_s_mpc else value)

    def _mesh(self, source: Source | None) -> None:
        base = self._scalar("levelmin", as_integer)
        if base is None or not 0 < base < 32:
            raise self._error("levelmin", "missing" if base is None else f"{base} is not a level")
        self._set("mesh.base_level", "levelmin", base)
        own_grid = not {"initial_conditions.path", "mesh.base_level"} & {*self._overrides}
        if own_grid and source and source.format == "GRAFIC" and source.count < 8**base:
            raise self._error(
                "levelmin",
                f"{base} needs {2**base}³ cells, but {source.path} has "
                f"{round(source.count ** (1 / 3))}³. Is that a zoom patch, or another level?",
            )
        # Entry 1 is for the cells of levelmin. The default, −1, splits none.
        given, limit = self._array("m_refine", as_real), self._scalar("levelmax", as_integer)
        if limit is not None and limit < base:
            raise self._error("levelmax", f"{limit} is below levelmin = {base}")
        entries = range(1, 1 + (len(given) if limit is None else limit - base))
        counts = list(takewhile(lambda count: count > -1, (given.get(i, -1) for i in entries)))
        self._set("mesh.max_level", "levelmax", min(base + len(counts), DEEPEST_LEVEL))
        if base + len(counts) > DEEPEST_LEVEL:
            self._differences.append(f"levelmax is lowered to {DEEPEST_LEVEL}, the deepest level")
        self._set("refinement.rule", "m_refine", "standard" if counts else "none")
        if len(counts) < len(entries) and "mesh.max_level" not in self._overrides:
            self._differences.append(
                f"m_refine has {len(counts)} entries, so refinement stops at level "
                f"{base + len(counts)}, as it does in RAMSES, and not at levelmax = {limit}"
            )
        if len(set(counts)) > 1 and "refinement.min_particles" not in self._overrides:
            raise self._error(
                "m_refine",
                f"it goes from {min(counts):g} to {max(counts):g}, but all levels share one "
                "threshold. Choose it with --set refinement.min_particles=N",
            )
        if counts:
            self._set("refinement.min_particles", "m_refine", counts[0])

    def _zoom(self) -> None:
        key = "initial_conditions.zoom_levels"
        if key in self._overrides or not (patches := self.settings.get(key)):
            return
        depth = self.settings["mesh.max_level"] - self.settings["mesh.base_level"]
        if depth < len(patches) and "mesh.max_level" not in self._overrides:
            self.settings[key] = patches = patches[:depth]
            self._differences.append(f"initfile({depth + 2}) and later are below the finest level")
        given = self._array("nexpand", as_integer)
        padding = [given.get(level + 1, 1) for level in range(len(patches))]
        self._set("initial_conditions.zoom_padding", "nexpand", padding)
        if self._scalar("ivar_refine", as_integer) != 0:
            self._differences.append("the patches are used, where RAMSES would need ivar_refine=0")

    def _solvers(self) -> None:
        levels = range(1, 1 + self.settings["mesh.max_level"] - self.settings["mesh.base_level"])
        given = self._array("nsubcycle", as_integer)
        if not {1, 2}.issuperset(given.values()):
            raise self._error("nsubcycle", "each entry must be 1 or 2")
        steps = {given.get(level, 2) for level in levels}
        self._set("time.subcycle", "nsubcycle", steps != {1})
        if len(steps) > 1:
            self._ignore("nsubcycle", "every level sub-cycles")
        if (epsilon := self._scalar("epsilon", as_real)) is not None:
            bounds = Gravity.model_json_schema()["properties"]["tolerance"]
            tolerance = min(max(epsilon, bounds["minimum"]), bounds["maximum"])
            self._set("gravity.tolerance", "epsilon", tolerance)
            if tolerance != epsilon:
                self._differences.append(f"epsilon is {tolerance:g}, the nearest that is allowed")
        if {*self._array("nexpand", as_integer).values()} - {1}:
            self._differences.append(
                "nexpand pads only a zoom's first particles, so results differ from RAMSES's: "
                "refined regions are padded by one cell"
            )
        if (self._scalar("mass_cut_refine", as_real) or 0) > 0:
            self._differ("mass_cut_refine", "heavy particles count towards refinement too")
        if self._scalar("cic_levelmax", as_integer):
            self._differ("cic_levelmax", "particles are deposited on every level")
        if "nstepmax" in self._entries:
            self._ignore("nstepmax", "the run ends at its last output")

    def _outputs(self, source: Source | None) -> None:
        if (hours := self._scalar("walltime_hrs", as_real) or 0) > 0:
            margin = self._scalar("minutes_dump", as_real)
            minutes = 60 * hours - (1 if margin is None else margin)
            self._set("checkpoint.wall_time_minutes", "walltime_hrs", minutes)
        if "output.scale_factors" in self._overrides:
            return
        given = self._array("aout", as_real)
        count = self._scalar("noutput", as_integer) or len(given)
        end, interval = self._scalar("aend", as_real) or 0, self._scalar("delta_aout", as_real)
        times = [given[i] for i in takewhile(given.__contains__, range(1, count + 1))]
        if len(times) < count and not end > 0:
            raise self._error(
                "aout", f"{count} outputs are due, but aout({len(times) + 1}) is unset"
            )
        if len(given) > len(times):
            self._ignore("aout", f"the entries after the first {len(times)}")
        if end > 0:
            times = [*(a for a in times if a < end), end]
        if not times:
            raise self._error("aout", "the run has no end: give aout or aend")
        if times != sorted(times) or times[0] <= 0:
            raise self._error("aout", "must be positive and increasing")
        if interval is not None:
            if interval < times[-1] / _MAX_OUTPUTS:
                raise self._error("delta_aout", f"must be at least {times[-1] / _MAX_OUTPUTS:g}")
            start = (source and source.header.a) or 0
            multiples = (round(i * interval, 12) for i in range(1, int(times[-1] / interval) + 1))
            times += [a for a in multiples if start * (1 + 1e-6) < a < times[-1]]
        self._set("output.scale_factors", "aout", sorted(set(times)))

    def _array(self, key: str, convert: Callable[[str], T | None]) -> dict[int, T]:
        values = {}
        for index, word in self._entries[key][1].words.items() if key in self._entries else ():
            if (value := convert(word)) is None:
                raise self._error(key, f"{word} is not {_KINDS[convert]}")
            values[index] = value
        return values

    def _scalar(self, key: str, convert: Callable[[str], T | None]) -> T | None:
        values = self._array(key, convert)
        if {*values} - {1}:
            raise self._error(key, "takes one value. Write numbers with a decimal point")
        return values.get(1)

    def _set(self, name: str, key: str, value: Any) -> None:
        self.settings[name] = value
        if name not in self._overrides:
            self.origins[name] = f"&{self._group(key)} {key}"

    def _ignore(self, key: str, remark: str) -> None:
        self._ignored.setdefault(self._group(key), []).append(f"{key} ({remark})")

    def _differ(self, key: str, instead: str) -> None:
        self._differences.append(f"{key} is ignored, so results differ from RAMSES's: {instead}")

    def _group(self, key: str) -> str:
        return self._entries[key][0] if key in self._entries else GROUP_OF[key]

    def _error(self, key: str, cause: str) -> InputError:
        line = f"line {self._entries[key][1].line}: " if key in self._entries else ""
        return InputError(f"{self._path}: {line}&{self._group(key)} {key}: {cause}")
