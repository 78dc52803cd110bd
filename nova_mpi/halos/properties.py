"""What is measured of one halo. Radii are in comoving Mpc/h and masses in Msun/h."""

from math import pi

import numpy as np

from nova_mpi.core.particles import Box
from nova_mpi.core.units import GRAVITY
from nova_mpi.halos.substructure import Clump, hubble_rate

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
    centred = vectors.T.copy()
    centred -= np.einsum("jn,n", centred, mass)[:, None] / mass.sum()
    moments = np.linalg.eigvalsh(np.einsum("jn,kn", centred * mass, centred)).clip(0)
    return np.sqrt(moments[1::-1] / moments[2]) if moments[2] else np.zeros(2)


def measure_members(row: np.void, clump: Clump, box: Box) -> np.ndarray:
    """Fills the columns that need only the members. Returns their order by radius."""
    radius = np.linalg.norm(clump.r, axis=1)
    order = np.argsort(radius, kind="stable")
    row["size"], row["mass"], row["velocity"] = len(order), clump.mass.sum(), clump.mean(clump.v)
    outer = slice(min(INNERMOST, len(order)) - 1, None)
    r = np.maximum(radius[order][outer], 1e-12)
    circular2 = GRAVITY * np.cumsum(clump.mass[order])[outer] / r
    row["vmax"], row["rmax"] = np.sqrt(circular2.max()), r[circular2.argmax()] / box.a
    row["axis_ratios"] = axis_ratios(clump.r, clump.mass)
    row["virial_ratio"] = clump.virial_ratio(clump.v + hubble_rate(box) * clump.r)
    inner = order[: max(len(order) // 2, 2 * INNERMOST)]
    row["isotropy"] = axis_ratios(clump.v[inner], clump.mass[inner])[1]
    measure_spheres(row, radius[order] / box.a, clump.mass[order], np.inf, overdensities(box))
    return order


def measure_spheres(
    row: np.void, r: np.ndarray, mass: np.ndarray, reach: float, densities: dict[str, float]
) -> bool:
    """Fills the spherical overdensity columns, from all particles within `reach`, nearest first.

    Each radius is the first at which the mean density falls to its threshold; it is 0 if the
    innermost particles are below that already. Returns false if `reach` is too short to tell.
    """
    enclosed = np.cumsum(mass)[INNERMOST - 1 :]
    r_here, r_next = r[INNERMOST - 1 :], np.append(r[INNERMOST:], reach)
    for name, density in densities.items():
        radius = radius_of(enclosed, density)
        row["m" + name] = row["r" + name] = 0
        if len(radius) and radius[0] >= r_here[0]:
            last = np.argmax(radius < r_next)
            if radius[last] >= r_next[last]:
                return False
            row["m" + name], row["r" + name] = enclosed[last], radius[last]
    row["concentration"] = _concentration(r / row["r200c"], mass) if row["r200c"] else np.nan
    return True


def nfw_mass(x: np.ndarray) -> np.ndarray:
    """In units of 4π ρ_s r_s³, within x scale radii."""
    return np.log1p(x) - x / (1 + x)


_SHELLS = np.diff(nfw_mass(np.outer(_TRIAL_CONCENTRATIONS, _FIT_EDGES)))
_LOG_SHARES = np.log(_SHELLS / _SHELLS.sum(axis=1, keepdims=True))


def _concentration(x: np.ndarray, mass: np.ndarray) -> float:
    """The likeliest c of an NFW profile, given sorted radii in units of R200c."""
    edges = np.searchsorted(x, _FIT_EDGES)
    if edges[-1] - edges[0] < 2 * INNERMOST:
        return np.nan
    shells = np.diff(np.append(0, np.cumsum(mass))[edges])
    return float(_TRIAL_CONCENTRATIONS[np.einsum("cs,s", _LOG_SHARES, shells).argmax()])
