"""How long a step each level of the mesh may take, in ln a."""

from math import inf, pi, sqrt

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.parameters.schema import Time


def level_limits(
    settings: Time, cosmology: Cosmology, a: float, speed: float, density: dict[int, float]
) -> dict[int, float]:
    """`speed` is the largest momentum along an axis, and `density` each level's largest ρ/ρ̄."""
    hubble, limits = cosmology.hubble(a), {}
    for number, peak in density.items():
        crossing_time = 0.5**number * a * a / speed if speed else inf
        # t_ff = √(3π / 32Gρ), where 4πGρ̄ = 3/2 Ωm H0² / a³
        free_fall_time = pi / 2 * sqrt(a**3 / (cosmology.omega_matter * peak)) if peak else inf
        shortest = min(settings.courant * crossing_time, settings.free_fall * free_fall_time)
        limits[number] = shortest * hubble
    return limits


def longest_base_step(limits: dict[int, float], subcycle: bool) -> float:
    base = min(limits)
    return min(limit * (2 ** (n - base) if subcycle else 1) for n, limit in limits.items())


def subcycles(limits: dict[int, float], span: float, deepest: int) -> list[int]:
    """By level, the steps to take within one of the parent's, in a base step of length `span`.

    A level shares its parent's step unless it, or one below, would then break its limit. One that
    does not exist yet has no known limit, and takes two.
    """
    schedule = [1] * (min(limits) + 1)
    for number in range(len(schedule), deepest + 1):
        finer = {n: limit for n, limit in limits.items() if n >= number}
        shares = number in limits and span <= longest_base_step(finer, subcycle=True)
        schedule.append(1 if shares or not span else 2)
        span /= schedule[-1]
    return schedule
