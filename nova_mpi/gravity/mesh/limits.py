"""How long a step the mesh allows."""

from math import inf, pi, sqrt

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.parameters.schema import Time


def longest_base_step(
    settings: Time, cosmology: Cosmology, a: float, speed: float, density: dict[int, float]
) -> float:
    """In ln a, such that no level's step breaks a limit.

    `speed` is the largest momentum along an axis, and `density` each level's largest ρ/ρ̄.
    """
    hubble, base = cosmology.hubble(a), min(density)
    span = inf
    for number, peak in density.items():
        steps = 2 ** (number - base) if settings.subcycle else 1
        if speed:
            crossing_time = 0.5**number * a * a / speed
            span = min(span, steps * settings.courant * crossing_time * hubble)
        if peak:
            # t_ff = √(3π / 32Gρ), where 4πGρ̄ = 3/2 Ωm H0² / a³
            free_fall_time = pi / 2 * sqrt(a**3 / (cosmology.omega_matter * peak))
            span = min(span, steps * settings.free_fall * free_fall_time * hubble)
    return span
