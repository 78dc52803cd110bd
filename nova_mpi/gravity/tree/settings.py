"""The tree's scales and defaults. `check` needs them, so no kernel is imported here."""

from math import floor, log2, pi

from nova_mpi.core.particles import Box
from nova_mpi.parameters import Parameters
from nova_mpi.refinement.anisotropy import uniform_scatter

REACH_IN_CELLS = 4  # of the FFT's mesh: where the short-range force ends
SUPPORT_IN_PLUMMERS = 2.8  # the spline then has the central potential of Plummer's sphere
_ROOM_TO_GROW = 1.5  # an adaptive support may grow to at least this × that at the mean density
_ETA_IN_SCATTERS = 3  # σ_q above 1: uniform neighbours pass three times in four


def least_support(parameters: Parameters, box: Box) -> float:
    """For a particle of the mean mass, in boxes."""
    return SUPPORT_IN_PLUMMERS * parameters.gravity.softening_length * box.mean_spacing / box.size


def complete_tree(parameters: Parameters, box: Box) -> Parameters:
    """Fills in the FFT's level and η."""
    gravity, least = parameters.gravity, least_support(parameters, box)
    if parameters.mesh.base_level is None:
        widest = least
        if gravity.softening != "fixed":
            typical = (3 * gravity.neighbours / (4 * pi * box.particle_count)) ** (1 / 3)
            widest = max(least, _ROOM_TO_GROW * typical)
        level = min(round(log2(box.particle_count) / 3), floor(log2(REACH_IN_CELLS / widest)))
        parameters = parameters.replace("mesh", base_level=max(2, level))
    if least > (reach := _reach(parameters)):
        raise parameters.error(
            "gravity.softening_length",
            f"the softening must end within {REACH_IN_CELLS} cells of the FFT, so with "
            f"mesh.base_level = {parameters.mesh.base_level} it can be at most "
            f"{gravity.softening_length * reach / least:.3g}",
        )
    if gravity.softening == "nova" and gravity.eta is None:
        eta = 1 + _ETA_IN_SCATTERS * uniform_scatter(gravity.neighbours)
        parameters = parameters.replace("gravity", eta=eta)
    return parameters


def describe_tree(parameters: Parameters, box: Box) -> list[str]:
    gravity, kpc = parameters.gravity, 1e3 * box.size
    length = f"{kpc * least_support(parameters, box) / SUPPORT_IN_PLUMMERS:.4g} kpc/h"
    if gravity.softening != "fixed":
        longest = kpc * _reach(parameters) / SUPPORT_IN_PLUMMERS
        length = f"{length} to {longest:.4g} kpc/h, for {gravity.neighbours} neighbours"
    if gravity.softening == "nova":
        length += f", η = {gravity.eta:.4g}"
    return [
        f"gravity: a tree within {kpc * _reach(parameters):.4g} kpc/h, and a "
        f"{round(REACH_IN_CELLS / _reach(parameters))}³ FFT beyond",
        f"softening: {gravity.softening}, {length}",
    ]


def _reach(parameters: Parameters) -> float:
    assert parameters.mesh.base_level is not None
    return REACH_IN_CELLS / 2**parameters.mesh.base_level
