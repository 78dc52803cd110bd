"""What is measured of one halo. Radii are in comoving Mpc/h and masses in Msun/h."""

from math import pi

import numpy as np

from nova_mpi.core.particles import Box
from nova_mpi.core.units import GRAVITY
from nova_mpi.halos.substructure import Clump

INNERMOST = 10  # particles; fewer measure neither a density nor a circular velocity
FIT_FROM = 0.05  # of R200c; further in, a simulated profile is seldom resolved
_FIT_EDGES = np.geomspace(FIT_FROM, 1, 33)
_TRIAL_CONCENTRATIONS = np.geomspace(1, 100, 922)  # 0.5% apart


def overdensities(box: Box) -> dict[str, float]:
    """The mean comoving density inside each kind of radius."""
    omega = box.cosmology.omega_matter_at(box.a)
    critical, x = box.cosmology.mean_density / omega, omega - 1
    # Bryan & Norman (1998), for a flat universe or for one without Λ.
    virial = 18 * pi**2 + (82 * x - 39 * x**2 if box.cosmology.omega_lambda else 60 * x - 32 * x**2)
    return {"200c": 200 * critical, "200m": 200 * omega * critical, "vir": virial * critical}


def radius_of(mass: np.ndarray | float, density: float) -> np.ndarray:
    return np.cbrt(mass / (4 / 3 * pi * density))


def axis_ratios(vectors: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """b/a and c/a: roots of the eigenvalue ratios of the second moments about the mean."""
    centred = vectors.T.astype(np.float64, order="C")
    centred -= np.einsum("jn,n", centred, mass)[:, None] / mass.sum()
    centred *= np.sqrt(mass)
    moments = np.linalg.eigvalsh(np.einsum("jn,kn", centred, centred)).clip(0)
    return np.sqrt(moments[1::-1] / moments[2]) if moments[2] else np.zeros(2)


def measure_members(row: np.void, clump: Clump, box: Box) -> np.ndarray:
    """Fills the columns that need only the members. Returns their order by radius."""
    radius = np.sqrt(np.einsum("ij,ij->i", clump.r, clump.r, dtype=np.float64))
    order = np.argsort(radius, kind="stable")
    row["size"], row["mass"], row["velocity"] = len(order), clump.mass.sum(), clump.mean(clump.v)
    _measure_profile(row, radius[order] / box.a, np.cumsum(clump.mass[order]), box)
    del radius
    row["axis_ratios"] = axis_ratios(clump.r, clump.mass)
    v = clump.with_hubble_flow(box)
    row["virial_ratio"] = clump.virial_ratio(v)
    v -= clump.mean(v)
    row["dispersion"] = np.sqrt(clump.mean(np.einsum("ij,ij->i", v, v)) / 3)
    turning = np.einsum("i,ij,ik", clump.mass, clump.r, v) / row["mass"]
    row["spin"] = (turning - turning.T)[(1, 2, 0), (2, 0, 1)]
    inner = order[: max(len(order) // 2, 2 * INNERMOST)]
    row["isotropy"] = axis_ratios(clump.v[inner], clump.mass[inner])[1]
    return order


def _measure_profile(row: np.void, r: np.ndarray, enclosed: np.ndarray, box: Box) -> None:
    outer = slice(min(INNERMOST, len(r)) - 1, None)
    circular2 = GRAVITY / box.a * enclosed[outer] / np.maximum(r[outer], 1e-12)
    row["vmax"], row["rmax"] = np.sqrt(circular2.max()), r[outer][circular2.argmax()]
    for name, density in overdensities(box).items():
        mass = mass_at_density(r, enclosed, density, whole=True)
        row["m" + name], row["r" + name] = mass, radius_of(mass, density)
    row["concentration"] = concentration(r, enclosed, row["r200c"])


def mass_at_density(r: np.ndarray, enclosed: np.ndarray, density: float, whole: bool) -> float:
    """The mass before the first particle at which the mean density inside is below `density`.

    It is 0 if the innermost particles are below that already, and infinite if none is, unless
    the profile is `whole`.
    """
    outer = r[INNERMOST - 1 :]
    thin = enclosed[INNERMOST - 1 :] < 4 / 3 * pi * density * outer * outer * outer
    if not thin.any():
        return np.inf if not whole else float(enclosed[-1]) if len(thin) else 0.0
    first = int(thin.argmax())
    return float(enclosed[INNERMOST - 2 + first]) if first else 0.0


def nfw_mass(x: np.ndarray) -> np.ndarray:
    """In units of 4π ρ_s r_s³, within x scale radii."""
    return np.log1p(x) - x / (1 + x)


_SHELLS = np.diff(nfw_mass(np.outer(_TRIAL_CONCENTRATIONS, _FIT_EDGES)))
_LOG_SHARES = np.log(_SHELLS / _SHELLS.sum(axis=1, keepdims=True))


def concentration(r: np.ndarray, enclosed: np.ndarray, r200c: float) -> float:
    """The likeliest c of an NFW profile, given the mass within each of the sorted radii."""
    edges = np.searchsorted(r, r200c * _FIT_EDGES)
    if edges[-1] - edges[0] < 2 * INNERMOST:
        return np.nan
    shells = np.diff(np.where(edges, enclosed[edges - 1], 0))
    return float(_TRIAL_CONCENTRATIONS[np.einsum("cs,s", _LOG_SHARES, shells).argmax()])
