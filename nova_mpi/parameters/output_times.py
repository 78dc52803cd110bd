"""Which output times a run can reach."""

from math import isclose

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.parameters.schema import Parameters


def fit_outputs(parameters: Parameters, cosmology: Cosmology, a_start: float) -> Parameters:
    """Checks that a run from `a_start` reaches each output, and rounds the first onto it."""
    first, *rest = parameters.output.scale_factors
    # Files often hold their time in single precision, or as a redshift.
    if isclose(first, a_start, rel_tol=1e-6) and all(a > a_start for a in rest):
        first = a_start
    if first < a_start:
        raise parameters.error(
            "output.scale_factors",
            f"{first:.7g} is before the initial conditions, at a = {a_start:.7g}",
        )
    check_expansion(parameters, cosmology)
    return parameters.replace("output", scale_factors=[first, *rest])


def check_expansion(parameters: Parameters, cosmology: Cosmology) -> None:
    """Up to today at least, since the growth of a spectrum is measured from there."""
    if not cosmology.expands_until(end := max(parameters.output.scale_factors[-1], 1.0)):
        raise parameters.error(
            "output.scale_factors" if cosmology.expands_until(1.0) else "cosmology",
            f"with Ωm = {cosmology.omega_matter:g} and ΩΛ = {cosmology.omega_lambda:g}, "
            f"the universe does not expand all the way from a = 0 to {end:g}",
        )
