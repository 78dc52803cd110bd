"""Sorting a RAMSES namelist's keys: those that we read, those that do no harm, and the rest.

RAMSES has many forks, whose switches turn on other gravity or other dark matter. A key that may be
one is refused, since the run would pass for that model and be plain cold matter.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from nova_mpi.core.errors import InputError
from nova_mpi.running.namelist import Entry, Group, as_logical, as_real, as_text

NEEDED = ("cosmo", "pic", "poisson")
LACKING = {
    "hydro": "hydrodynamics",
    "rt": "radiative transfer",
    "aton": "radiative transfer",
    "sink": "sink particles",
    "stellar": "stellar particles",
    "tracer": "tracer particles",
    "static": "frozen particles",
    "static_dm": "frozen particles",
}
_READ = {
    "RUN_PARAMS": (*NEEDED, *LACKING, "nsubcycle", "nrestart", "nstepmax"),
    "AMR_PARAMS": ("levelmin", "levelmax", "nexpand"),
    "INIT_PARAMS": ("filetype", "initfile", "aexp_ini", "multiple"),
    "REFINE_PARAMS": ("m_refine", "r_refine", "mass_cut_refine", "ivar_refine"),
    "OUTPUT_PARAMS": ("aout", "noutput", "aend", "delta_aout", "walltime_hrs", "minutes_dump"),
    "POISSON_PARAMS": ("epsilon", "gravity_type", "cic_levelmax"),
    "BOUNDARY_PARAMS": ("nboundary",),
}
GROUP_OF = {key: group for group, keys in _READ.items() for key in keys}
# Forks put these in groups of their own, so they are read in any group.
BACKGROUND = {
    **dict.fromkeys(("w0", "w_0"), "w0"),
    **dict.fromkeys(("wa", "w_a"), "wa"),
    **dict.fromkeys(("omega_r", "omega_rad"), "omega_radiation"),
    "omega_m": "omega_matter",
    "omega_l": "omega_lambda",
    "h0": "h",
}
# RAMSES's own names that look like misspellings of those that we read.
_LOOKALIKES = {
    *("foutput", "delta_tout", "nrestart_quad", "cg_levelmin", "static_gas", "var_cut_refine"),
    *(f"{letter}_refine" for letter in "xyzab"),
    *("RT_PARAMS", "SF_PARAMS", "UNIT_PARAMS", "UNITS_PARAMS", "SINK_PARAMS", "TURB_PARAMS"),
}
# They act on gas or stars alone, or only on what is written.
_HARMLESS_GROUPS = re.compile(
    r"(hydro|cooling|sf|feedback|grackle|turb|stellar|sink|tracer|rt|radiation|units?|boundary"
    r"|\w*(output|clump|unbind|merger|halo|fof|power|movie|cone|gpu)\w*)_(params|groups)",
    re.I,
)
_HARMLESS_KEYS = re.compile(
    r"debug|ncontrol|ordering|bisec_tol|overload|cost_weighting|nrestart_quad|static_(gas|stars)"
    r"|convert_birth_times|use_proper_time|geom|n(grid|part)(max|tot)|boxlen|nlevel_collapse"
    r"|omega_b|mass_sph|(err_grad|floor|interpol)_\w+|\w+_(refine|region|center|ave)|length_[xyz]"
    r"|nregion|region_type|gravity_params|cg_levelmin|cs2_de"
    r"|\w*(verbose|remap|clump|unbind|merger|cone|movie|sinkprops|gpu|fft|balance|dump|output|timer)\w*"
)
_OTHER_MODEL = re.compile(
    r"(\w+_)?(f_?r0?|f_?of_?r|n?dgp|mond|mog|mg|modif\w*|[sfw]i?dm|axion|fuzzy|symmetron|dilaton|nu"
    r"|galileon|chameleon|neutrinos?|quint\w*|e?de|cross_section|extradof|decay|fifth)(_\w+)?"
)


class SortedKeys(NamedTuple):
    read: dict[str, tuple[str, Entry]]  # each with its group
    ignored: dict[str, list[str]]  # by group
    doubts: list[str]


def sort_keys(path: Path, groups: list[Group]) -> SortedKeys:
    """Raises an error for a misspelling, and for what seems to switch other physics on."""
    result, seen = SortedKeys({}, {}, []), set()
    off = {key for _, entries in groups for key, entry in entries.items() if _is_false(entry)}
    for name, entries in groups:
        if name not in _READ and (nearest := _misspelt(name, _READ)):
            raise InputError(f"{path}: &{name}: unknown group. Did you mean &{nearest}?")
        if name in seen:
            result.doubts.append(f"a second &{name} is ignored, as it is by RAMSES")
            continue
        seen.add(name)
        model = name.lower().removesuffix("_params")
        is_harmless = _HARMLESS_GROUPS.fullmatch(name) or {model, f"use_{model}"} & off
        for key, entry in entries.items():
            place = f"line {entry.line}: &{name} {key}"
            if GROUP_OF.get(key) == name or (key in BACKGROUND and not is_harmless):
                result.read[key] = name, entry
                continue
            bare = key.partition("(")[0]
            if name in _READ and (nearest := _misspelt(bare, GROUP_OF)):
                advice = f"Did you mean {nearest}, in &{GROUP_OF[nearest]}?"
                raise InputError(f"{path}: {place}: unknown key. {advice}")
            result.ignored.setdefault(name, []).append(key)
            if is_harmless or _HARMLESS_KEYS.fullmatch(bare) or _is_off(entry):
                continue
            # Old releases keep the physics of gas in PHYSICS_PARAMS, and forks add theirs to it.
            is_gas, is_switch = name == "PHYSICS_PARAMS", any(map(as_logical, entry.words.values()))
            if _OTHER_MODEL.fullmatch(bare) or (not is_gas and (is_switch or name not in _READ)):
                raise InputError(
                    f"{path}: {place}: this may switch on physics that nova-mpi lacks. "
                    "Remove it to run without"
                )
            if not is_gas:
                result.doubts.append(f"{place} is unknown, and ignored")
    if "RUN_PARAMS" not in seen:
        raise InputError(f"{path}: not a RAMSES namelist: it has no &RUN_PARAMS")
    return result


def _is_false(entry: Entry) -> bool:
    return [*map(as_logical, entry.words.values())] == [False]


def _is_off(entry: Entry) -> bool:
    """Whether each value is false, zero or an empty text."""
    return all(
        as_logical(word) is False or as_real(word) == 0 or as_text(word) in ("", "none")
        for word in entry.words.values()
    )


def _misspelt(name: str, known: Collection[str]) -> str | None:
    """The known name that this one is a slip for. RAMSES itself would refuse the slip."""
    nearest = get_close_matches(name, known, 1, 0.87)
    return nearest[0] if nearest and name not in _LOOKALIKES else None
