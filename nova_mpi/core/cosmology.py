"""The expanding background: matter, curvature and Λ, with no radiation."""

from dataclasses import dataclass
from math import exp, log, sqrt

import numpy as np

from nova_mpi.core.units import CRITICAL_DENSITY


def _quadrature(order: int) -> list[tuple[float, float]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


_STEP_RULE = _quadrature(4)
_GROWTH_RULE = _quadrature(96)


@dataclass(frozen=True)
class Cosmology:
    """Density parameters today, and H0 in units of 100 km/s/Mpc."""

    omega_matter: float
    omega_lambda: float
    h: float

    @property
    def omega_curvature(self) -> float:
        return 1 - self.omega_matter - self.omega_lambda

    @property
    def mean_density(self) -> float:
        """Comoving matter density, in (Msun/h) / (Mpc/h)³."""
        return self.omega_matter * CRITICAL_DENSITY

    def hubble(self, a: float) -> float:
        """H(a) / H0."""
        return sqrt(self.omega_matter / a**3 + self.omega_curvature / a**2 + self.omega_lambda)

    def expands_until(self, a: float) -> bool:
        """Whether H² stays positive from the big bang to `a`."""
        roots = np.roots([self.omega_lambda, 0, self.omega_curvature, self.omega_matter])
        return not any(abs(root.imag) < 1e-12 and 0 < root.real <= a for root in roots)

    def omega_matter_at(self, a: float) -> float:
        return self.omega_matter / (a**3 * self.hubble(a) ** 2)

    def growth(self, a: float) -> float:
        """The linear growing mode, D = 5/2 Ωm H ∫ da / (aH)³. It tends to a at early times."""
        # a' = a u² takes the square root out of the integrand.
        integral = sum(
            weight * 2 * a * u / (a * u * u * self.hubble(a * u * u)) ** 3
            for u, weight in _GROWTH_RULE
        )
        return 2.5 * self.omega_matter * self.hubble(a) * integral

    def growth_rate(self, a: float) -> float:
        """f = dln D / dln a."""
        curvature = self.omega_curvature / (a * self.hubble(a)) ** 2
        return self.omega_matter_at(a) * (2.5 * a / self.growth(a) - 1.5) - curvature

    def drift_factor(self, a0: float, a1: float) -> float:
        """∫ dt / a² over one step, in 1/H0."""
        return self._time_integral(a0, a1, 2)

    def kick_factor(self, a0: float, a1: float) -> float:
        """∫ dt / a over one step, in 1/H0."""
        return self._time_integral(a0, a1, 1)

    def _time_integral(self, a0: float, a1: float, power: int) -> float:
        span = log(a1 / a0)
        total = 0.0
        for node, weight in _STEP_RULE:
            a = a0 * exp(node * span)
            total += weight / (a**power * self.hubble(a))
        return span * total
