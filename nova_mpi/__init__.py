"""Cosmological N-body simulations on an adaptive mesh that refines only isotropic collapse.

The names in `__all__` are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Loaded on first use, so that reading a snapshot starts neither MPI nor the compiler.
_PUBLIC = {
    "Cells": "refinement.cells",
    "InputError": "core.errors",
    "NovaError": "core.errors",
    "RefinementRule": "refinement.rule",
    "Result": "running.simulation",
    "Trees": "io.merger_trees",
    "build_trees": "statistics.public",
    "density_profile": "statistics.public",
    "find_halos": "statistics.public",
    "load_catalogue": "io.catalogue",
    "load_parameters": "running.parameter_file",
    "load_snapshot": "io.arrays",
    "load_trees": "io.merger_trees",
    "mass_function": "statistics.mass_function",
    "match_halos": "halos.matching",
    "open_run": "statistics.public",
    "plot_history": "plots.public",
    "plot_map": "plots.public",
    "plot_mass_function": "plots.public",
    "plot_mass_history": "plots.public",
    "plot_power": "plots.public",
    "plot_profile": "plots.public",
    "plot_subhalos": "plots.public",
    "plot_summary": "plots.public",
    "plot_tree": "plots.public",
    "power_spectrum": "statistics.public",
    "resume": "running.simulation",
    "run": "running.simulation",
    "save_movie": "plots.public",
}
__all__ = list(_PUBLIC)


def __dir__() -> list[str]:
    """What a notebook offers to complete."""
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)
