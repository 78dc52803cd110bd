"""The expanding background: matter, curvature, dark energy and smooth radiation."""

from dataclasses import dataclass
from functools import lru_cache
from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from nova_mpi.core.units import CRITICAL_DENSITY


def _quadrature(order: int) -> list[tuple[float, float]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))


_STEP_RULE = _quadrature(4)
_MIDPOINT_RULE = _quadrature(1)  # good to 1e-7 for a fine step, of less than 1e-3 in ln a
_GROWTH_RULE = _quadrature(96)

_PHOTONS = 2.47298e-5  # Ωγ h², at 2.7255 K
_NEUTRINO_SPECIES = 3.044


def standard_radiation(h: float) -> float:
    """Ωr of the microwave background and of massless neutrinos."""
    return _PHOTONS * (1 + _NEUTRINO_SPECIES * 7 / 8 * (4 / 11) ** (4 / 3)) / h**2


class Growth(NamedTuple):
    """A growth factor, and its rate dln D / dln a."""

    factor: float
    rate: float


class LagrangianGrowth(NamedTuple):
    """Of each term of the displacement. Beside each is its value in Einstein–de Sitter."""

    first: Growth  # a
    second: Growth  # −3/7 a²
    triple: Growth  # −1/3 a³: from three first-order terms
    mixed: Growth  # 10/21 a³: from a first-order and a second-order term
    transverse: Growth  # −1/7 a³


@dataclass(frozen=True)
class Cosmology:
    """Density parameters today, and H0 in units of 100 km/s/Mpc.

    `omega_lambda` is that of the dark energy, whose equation of state is w = w0 + wa (1 − a).
    """

    omega_matter: float
    omega_lambda: float
    h: float
    omega_radiation: float = 0.0
    w0: float = -1.0
    wa: float = 0.0

    def __str__(self) -> str:
        text = f"Ωm = {self.omega_matter:g}, ΩΛ = {self.omega_lambda:g}, h = {self.h:g}"
        if self.omega_radiation:
            text += f", Ωr = {self.omega_radiation:.4g}"
        return text if self.has_lambda else f"{text}, w0 = {self.w0:g}, wa = {self.wa:g}"

    @property
    def has_lambda(self) -> bool:
        """Whether the dark energy is a cosmological constant."""
        return self.w0 == -1 and not self.wa

    @property
    def is_plain(self) -> bool:
        """Whether there are only matter, curvature and Λ."""
        return self.has_lambda and not self.omega_radiation

    @property
    def omega_curvature(self) -> float:
        return 1 - self.omega_matter - self.omega_lambda - self.omega_radiation

    @property
    def mean_density(self) -> float:
        """Comoving matter density, in (Msun/h) / (Mpc/h)³."""
        return self.omega_matter * CRITICAL_DENSITY

    def hubble(self, a: float) -> float:
        """H(a) / H0."""
        return sqrt(self._hubble_squared(a))

    def _hubble_squared(self, a: float) -> float:
        dark = self.omega_lambda
        if not self.has_lambda:
            dark *= exp(3 * self.wa * (a - 1) - 3 * (1 + self.w0 + self.wa) * log(a))
        curvature, radiation = self.omega_curvature / a**2, self.omega_radiation / a**4
        return self.omega_matter / a**3 + curvature + dark + radiation

    def expands_until(self, a: float) -> bool:
        """Whether H² stays positive from the big bang to `a`."""
        try:
            return min(map(self._hubble_squared, np.geomspace(1e-14, a, 8000).tolist())) > 0
        except OverflowError:
            return False

    def omega_matter_at(self, a: float) -> float:
        return self.omega_matter / (a**3 * self.hubble(a) ** 2)

    def growth(self, a: float) -> float:
        """The linear growing mode. At early times it tends to a + 2/3 Ωr/Ωm (Mészáros's)."""
        if not self.is_plain:
            return self.lagrangian_growth(a).first.factor
        # D = 5/2 Ωm H ∫ da / (aH)³, where a' = a u² takes the square root out of the integrand.
        integral = sum(
            weight * 2 * a * u / (a * u * u * self.hubble(a * u * u)) ** 3
            for u, weight in _GROWTH_RULE
        )
        return 2.5 * self.omega_matter * self.hubble(a) * integral

    def growth_rate(self, a: float) -> float:
        """f = dln D / dln a."""
        if not self.is_plain:
            return self.lagrangian_growth(a).first.rate
        curvature = self.omega_curvature / (a * self.hubble(a)) ** 2
        return self.omega_matter_at(a) * (2.5 * a / self.growth(a) - 1.5) - curvature

    def lagrangian_growth(self, a: float) -> LagrangianGrowth:
        """To third order, where matter alone clusters."""
        return _integrate_growth(self, a)

    def drift_factor(self, a0: float, a1: float) -> float:
        """∫ dt / a² over one step, in 1/H0."""
        return self._time_integral(a0, a1, 2)

    def kick_factor(self, a0: float, a1: float) -> float:
        """∫ dt / a over one step, in 1/H0."""
        return self._time_integral(a0, a1, 1)

    def _time_integral(self, a0: float, a1: float, power: int) -> float:
        span = log(a1 / a0)
        total = 0.0
        for node, weight in _MIDPOINT_RULE if abs(span) < 1e-3 else _STEP_RULE:
            a = a0 * exp(node * span)
            total += weight / (a**power * self.hubble(a))
        return span * total


@lru_cache(maxsize=1024)
def _integrate_growth(cosmology: Cosmology, a_end: float) -> LagrangianGrowth:
    """Each longitudinal term obeys dD/dt = p / a² and dp/dt = 3/2 Ωm (D + source) / a."""
    from scipy.integrate import solve_ivp

    def slopes(log_a: float, state: np.ndarray) -> list[float]:
        a = exp(log_a)
        hubble = cosmology.hubble(a)
        (d1, d2, d3a, d3b, _), speeds = state[:5], state[5:] / (a * a * hubble)
        pulls = d1, d2 - d1**2, d3a - 2 * d1**3, d3b - 2 * d1 * (d2 - d1**2)
        coupling = 1.5 * cosmology.omega_matter / (a * hubble)
        vorticity = d1 * speeds[1] - d2 * speeds[0]  # Cauchy's invariant: the flow has none
        return [*speeds, vorticity, *(coupling * pull for pull in pulls)]

    a = 1e-6 * min(a_end, 1)
    early = np.zeros(9)  # the higher orders soon forget that they began at 0
    early[0] = a + 2 / 3 * cosmology.omega_radiation / cosmology.omega_matter
    early[5] = a**3 * cosmology.hubble(a)
    span, negligible = (log(a), log(a_end)), 1e-16 * min(a_end, 1) ** 3
    end = solve_ivp(slopes, span, early, "DOP853", rtol=1e-9, atol=negligible).y[:, -1]
    terms = zip(end[:5], slopes(span[1], end)[:5], strict=True)
    return LagrangianGrowth(*(Growth(float(d), float(slope / d)) for d, slope in terms))
