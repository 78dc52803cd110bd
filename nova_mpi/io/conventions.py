"""Settling a file's cosmology and units, from its header, the parameters and its total mass."""

from math import isclose, sqrt
from typing import TYPE_CHECKING, Any, NamedTuple

from nova_mpi.core import units
from nova_mpi.core.cosmology import Cosmology, standard_radiation
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.io.source import GAS, NEUTRINOS, STARS, Source

if TYPE_CHECKING:
    from nova_mpi.parameters import Parameters

# Radiation and light neutrinos, which some writers count in Ωm, stay within this.
MASS_TOLERANCE = 0.02
_AGREEMENT = 1e-3  # between a parameter and the header: people round what they copy
_PLAUSIBLE = {
    "a": (1e-8, 1e4),
    "omega_matter": (1e-6, 10),
    "omega_lambda": (-10, 10),
    "h": (0.1, 2),
    "omega_radiation": (0, 0.01),
    "w0": (-3, 0),
    "wa": (-5, 3),
}


class _Length(NamedTuple):
    mpc: float
    per_h: bool

    def __str__(self) -> str:
        name = {1.0: "Mpc", 1e-3: "kpc"}.get(self.mpc, f"{self.mpc:g} Mpc")
        return name + "/h" * self.per_h


_LENGTHS = {
    str(unit): unit
    for unit in (_Length(mpc, per_h) for per_h in (True, False) for mpc in (1, 1e-3))
}


class Conventions(NamedTuple):
    box: Box
    side: float  # the box, in the file's unit of length
    velocity: float  # peculiar km/s in the file's unit of velocity
    units: str  # for the log


class Interpreter:
    """Construction makes every check that needs no particle."""

    def __init__(self, source: Source, parameters: "Parameters | None") -> None:
        self.source, self.header, self.parameters = source, source.header, parameters
        for name, value in vars(self.header).items():
            low, high = _PLAUSIBLE.get(name, (1e-30, 1e30))
            if isinstance(value, float) and not low <= value <= high:
                raise InputError(
                    f"{source.path}: the header has {name} = {value:g}, "
                    f"which is not between {low:g} and {high:g}"
                )
        self._check_types()
        self._check_keys()
        self.cosmology = self._cosmology()
        self.a = self._settle("initial_conditions.a_start", self.header.a)

    def conventions(self, mean_mass: float | None) -> Conventions:
        """`mean_mass` is in the file's unit, or None if the file has no masses."""
        mass_unit = self._settle(
            "initial_conditions.mass_unit", self.header.mass_unit, units.GADGET_MASS
        )
        mass = None if mean_mass is None or self.header.fixed_units else mean_mass * mass_unit
        length = self._length_unit(mass)
        size = self._settle("initial_conditions.box_size", self._size(length))
        if mass is None:
            mass = self.cosmology.mean_density * size**3 / self.source.count
        else:
            mass *= self._h_factor(length)
        box = Box(self.cosmology, size, self.a, self.source.count, mass)
        side = self.header.box or size / (length.mpc * self._h_factor(length))
        root_a, stored = (sqrt(self.a), "v/√a") if self._over_root_a(length) else (1.0, "v")
        speed = self._settle("initial_conditions.velocity_unit", self.header.velocity_unit, 1.0)
        return Conventions(box, side, speed * root_a, f"{length}, {stored}")

    def _cosmology(self) -> Cosmology:
        header, path = self.header, self.source.path
        matter = self._settle("cosmology.omega_matter", header.omega_matter)
        h = self._settle("cosmology.h", header.h)
        radiation = self._settle("cosmology.omega_radiation", header.omega_radiation, 0.0)
        if not radiation and self._given("cosmology.radiation"):
            radiation = standard_radiation(h)
        dark = self._settle("cosmology.omega_lambda", header.omega_lambda, 1 - matter - radiation)
        w0 = self._settle("cosmology.w0", header.w0, -1.0)
        wa = self._settle("cosmology.wa", header.wa, 0.0)
        if w0 + wa >= 0:
            raise InputError(f"{path}: w0 + wa = {w0 + wa:g}, but must be negative")
        if header.omega_neutrinos:
            log.warning(
                f"{path}: its massive neutrinos, Ων = {header.omega_neutrinos:.3g}, are left out "
                "of the background"
            )
        return Cosmology(matter, dark, h, radiation, w0, wa)

    def _check_types(self) -> None:
        segments, path = self.source.segments, self.source.path
        gas, stars, neutrinos = (
            sum(s.count for s in segments if s.type == kind) for kind in (GAS, STARS, NEUTRINOS)
        )
        if not segments:
            raise InputError(f"{path}: the file holds no particles")
        if neutrinos:
            raise InputError(f"{path}: it holds {neutrinos} neutrinos, which are not supported")
        if gas and not self._given("initial_conditions.gas_as_collisionless"):
            raise InputError(
                f"{path}: it holds {gas} gas particles{f' and {stars} stars' if stars else ''}, "
                "and nova-mpi has no hydrodynamics. To treat them as dark matter, set "
                "initial_conditions.gas_as_collisionless = true"
            )
        for field, name in (("mass", "masses"), ("ids", "IDs")):
            lacking = [s for s in segments if getattr(s, field) is None]
            several_types = field == "mass" and len({s.type for s in segments}) > 1
            if lacking and (len(lacking) < len(segments) or several_types):
                raise InputError(f"{lacking[0].path}: type {lacking[0].type} has no {name}")

    def _check_keys(self) -> None:
        header, path = self.header, self.source.path
        needed = {
            "cosmology.omega_matter": header.omega_matter,
            "cosmology.h": header.h,
            "initial_conditions.box_size": header.box,
            "initial_conditions.a_start": header.a,
        }
        if missing := [key for key, value in needed.items() if not (value or self._given(key))]:
            raise self._error(
                ", ".join(missing),
                f"missing: the header of {path} does not state "
                + ("it" if len(missing) == 1 else "them")
                + ("" if self.parameters else f" ({', '.join(missing)})"),
            )
        for name in ("length_unit", "mass_unit", "velocity_unit", "velocity_convention"):
            if header.fixed_units and self._given(key := f"initial_conditions.{name}"):
                raise self._error(key, f"leave it out: {self.source.format} has fixed units")

    def _given(self, key: str) -> Any:
        section, name = key.split(".")
        return getattr(getattr(self.parameters, section), name) if self.parameters else None

    def _error(self, key: str, cause: str) -> InputError:
        return self.parameters.error(key, cause) if self.parameters else InputError(cause)

    def _settle(self, key: str, stated: float | None, default: float | None = None) -> float:
        """The header's value, which a parameter may repeat but not contradict."""
        given = self._given(key)
        if stated is None:
            return default if given is None else given  # type: ignore[return-value]
        margin = _AGREEMENT * max(abs(stated), key.endswith(("lambda", ".wa")))
        if given is not None and abs(given - stated) > margin:
            raise self._error(
                key, f"{given:g} contradicts {stated:g} in the header of {self.source.path}"
            )
        return stated

    def _h_factor(self, length: _Length) -> float:
        return 1.0 if length.per_h else self.cosmology.h

    def _size(self, length: _Length) -> float | None:
        """The header's box, in Mpc/h."""
        return self.header.box and self.header.box / (1 / length.mpc) * self._h_factor(length)

    def _length_unit(self, mass: float | None) -> _Length:
        key, path, header = "initial_conditions.length_unit", self.source.path, self.header
        given = _LENGTHS.get(self._given(key))
        if header.length_unit:
            # Whether h is in the unit is only a custom of the format, which the user may overrule.
            candidates = [given or _Length(header.length_unit, header.per_h is not False)]
            if not isclose(candidates[0].mpc, header.length_unit):
                stated = _Length(header.length_unit, header.per_h is not False)
                raise self._error(key, f"{given} contradicts {stated} in the header of {path}")
        else:
            candidates = [given] if given else list(_LENGTHS.values())
        if len(candidates) > 1 and (mass is None or header.box is None):
            size = self._given("initial_conditions.box_size") if header.box else None
            fits = [c for c in candidates if isclose(self._size(c) or 0, size or -1, rel_tol=1e-3)]
            if not fits:
                lacks = "masses" if header.box else "box"
                raise self._error(key, f"{path} has no units and no {lacks} to tell by: set {key}")
            return fits[0]
        return candidates[0] if mass is None else self._unit_that_gives_omega(candidates, mass)

    def _unit_that_gives_omega(self, candidates: list[_Length], mass: float) -> _Length:
        def omega(length: _Length) -> float:
            size = self._size(length) or self._given("initial_conditions.box_size")
            total = mass * self._h_factor(length) * self.source.count
            return max(total / (units.CRITICAL_DENSITY * size**3), 1e-300)

        def misfit(length: _Length) -> float:
            return max(omega(length) / expected, expected / omega(length)) - 1

        expected, path = self.cosmology.omega_matter, self.source.path
        best = next((c for c in candidates if misfit(c) <= MASS_TOLERANCE), None)
        if best is not None:
            if misfit(best) > 2e-3:
                log.warning(f"{path}: the masses give Ωm = {omega(best):.4g}, not {expected:.4g}")
            return best
        best = min(candidates, key=misfit)
        other = _Length(best.mpc, not best.per_h)
        advice = (
            f"They agree in {other}: if that is right, set initial_conditions.length_unit = "
            f'"{other}" and initial_conditions.velocity_convention'
            if misfit(other) <= MASS_TOLERANCE
            else "If no particles are missing, set initial_conditions.length_unit and mass_unit"
        )
        raise InputError(
            f"{path}: with lengths in {best}, the particles' mass gives Ωm = {omega(best):.4g}, "
            f"not {expected:.4g}. {advice}"
        )

    def _over_root_a(self, length: _Length) -> bool:
        key, header = "initial_conditions.velocity_convention", self.header
        if given := self._given(key):
            return given == "gadget"
        if length.per_h == (header.per_h is not False):
            return header.over_root_a is not False
        if header.per_h is False and header.over_root_a is None:
            return True
        raise self._error(
            key,
            f"{self.source.path} is in {length}, which is unusual for its format, so its velocities"
            f' may be v/√a or v: set {key} = "gadget" or "peculiar"',
        )
