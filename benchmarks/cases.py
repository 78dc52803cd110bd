"""The named runs of the benchmarks and of the reference tests.

Each is a Zel'dovich start at a = 0.02 with fixed amplitudes, in the cosmology of the NovA paper,
and runs to a = 1 with the `standard` rule and a base cell for each particle.
"""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from benchmarks.probe import nova

COLD_COSMOLOGY = {
    "omega_matter": 0.27,
    "omega_lambda": 0.73,
    "omega_baryon": 0.045,
    "h": 0.705,
    "sigma_8": 0.81,
    "n_s": 0.961,
}


class Case(NamedTuple):
    base_level: int  # the lattice has 2^base_level particles a side
    box_size: float  # Mpc/h
    min_particles: int
    wdm_mass: float | None = None  # keV

    def table(self, start: Path | None = None) -> dict[str, dict[str, Any]]:
        """Its parameters. `start` is a file of particles, in place of the generated ones."""
        generated = {
            "kind": "gaussian",
            "particles_per_side": 2**self.base_level,
            "box_size": self.box_size,
            "a_start": 0.02,
            "seed": 5,
            "lpt_order": 1,
            "fixed_amplitudes": True,
        }
        return {
            "cosmology": COLD_COSMOLOGY | ({"wdm_mass": self.wdm_mass} if self.wdm_mass else {}),
            "initial_conditions": {"path": str(start.resolve())} if start else generated,
            "mesh": {"base_level": self.base_level, "max_level": 14},
            "refinement": {"rule": "standard", "min_particles": self.min_particles},
        }


CASES = {
    "cdm32": Case(5, 16.0, 8),
    "cdm64": Case(6, 32.0, 8),
    "wdm64": Case(6, 12.5, 32, 0.2),
    "wdm128": Case(7, 12.5, 32, 0.2),
    "wdm128_wide": Case(7, 25.0, 32, 0.2),
}


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    """`case` and `start`, for `parameter_file`."""
    parser.add_argument("case", help=f"a parameter file, or one of {', '.join(CASES)}")
    parser.add_argument("--start", type=Path, metavar="FILE", help="a named case's particles")


def parameter_file(case: str, scratch: Path, start: Path | None = None) -> Path:
    """`case` itself if it is a file, or else a file in `scratch` for the case of that name.

    Without `start` the particles are generated now, so that CAMB is no part of a timed run.
    """
    if Path(case).is_file():
        if start:
            sys.exit(f"error: --start: {case} names its own initial conditions")
        return Path(case).resolve()
    if case not in CASES:
        sys.exit(f"error: {case}: neither a parameter file nor one of {', '.join(CASES)}")
    if start is None:
        output = {"directory": f"{case}-start", "overwrite": True}
        file = _write(scratch / f"{case}-start.toml", CASES[case].table() | {"output": output})
        nova("ics", file)
        start = scratch / f"{case}-start" / "initial_conditions.hdf5"
    return _write(scratch / f"{case}.toml", CASES[case].table(start))


def warm_up_file(rule: str, scratch: Path) -> Path:
    """A tiny run that refines, and so calls the kernels of a large one with the same rule."""
    table = {
        "initial_conditions": {
            "kind": "pancake",
            "particles_per_side": 16,
            "box_size": 10.0,
            "a_start": 0.3,
            "a_cross": 0.5,
        },
        "mesh": {"base_level": 3, "max_level": 5},
        "refinement": {"rule": rule, "min_particles": 4} | ({"eta": 1e3} if rule == "nova" else {}),
        "output": {"directory": "warm-up", "overwrite": True, "summary": False},
    }
    return _write(scratch / "warm-up.toml", table)


def _write(path: Path, table: dict) -> Path:
    path.write_text(tomli_w.dumps(table))
    return path
