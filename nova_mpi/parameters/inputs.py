"""The sections that describe the initial conditions."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from nova_mpi.core.cosmology import Cosmology, standard_radiation
from nova_mpi.parameters.section import RelativePath, Section


class CosmologySection(Section):
    """The background and the linear spectrum. A file of particles brings its own background: keys
    given here fill what its header lacks, and must agree with the rest."""

    omega_matter: float | None = Field(default=None, gt=0, le=10)
    """Ωm today, baryons included. `gaussian` needs it; `valinia` and `pancake` default to 1."""
    omega_lambda: float | None = Field(default=None, ge=-10, le=10)
    """ΩΛ, or Ω of the dark energy, today. By default 1 − Ωm − Ωr; any other value adds
    curvature."""
    w0: float | None = Field(default=None, ge=-3, lt=0)
    """The dark energy has w = w0 + wa (1 − a), and does not cluster. By default −1."""
    wa: float | None = Field(default=None, ge=-5, le=3)
    """By default 0. w0 + wa must be negative."""
    radiation: bool = False
    """Add photons at 2.7255 K and 3.044 species of massless neutrinos to the background."""
    omega_radiation: float | None = Field(default=None, ge=0, le=0.01)
    """Ωr today, in place of `radiation`. By default 0."""
    h: float | None = Field(default=None, ge=0.1, le=2)
    """H0 in units of 100 km/s/Mpc. `gaussian` needs it; `valinia` and `pancake` default to 0.7."""
    omega_baryon: float | None = Field(default=None, ge=0)
    """Ωb today. CAMB needs it. It shapes the spectrum alone: all matter is collisionless."""
    sigma_8: float | None = Field(default=None, gt=0, le=10)
    """The cold linear spectrum is scaled to this σ8 at z = 0. Only a z = 0 table of P(k) can do
    without it."""
    n_s: float | None = Field(default=None, ge=0, le=2)
    """The primordial spectral index. CAMB and transfer tables need it."""
    wdm_mass: float | None = Field(default=None, ge=1e-3, le=1e12)
    """The mass of a thermal relic, in keV. Leave it out for cold dark matter."""
    fuzzy_mass: float | None = Field(default=None, ge=1e-28, le=1e-10)
    """The mass of a fuzzy dark matter boson, in eV. It shapes the spectrum alone."""
    alpha_beta_gamma: list[float] | None = None
    """[α, β, γ] of the transfer function T = [1 + (αk)^β]^γ, with α in Mpc/h and γ negative."""

    @property
    def cutoff_keys(self) -> list[str]:
        """Those given, of the keys that cut the spectrum off."""
        keys = "wdm_mass", "fuzzy_mass", "alpha_beta_gamma"
        return [f"cosmology.{key}" for key in keys if getattr(self, key)]

    @field_validator("alpha_beta_gamma")
    @classmethod
    def _cuts_off(cls, values: list[float] | None) -> list[float] | None:
        if values is not None and (len(values) != 3 or min(*values[:2], -values[2]) <= 0):
            raise ValueError("must be [α, β, γ], with α > 0, β > 0 and γ < 0")
        return values

    @model_validator(mode="after")
    def _baryons_are_part_of_matter(self) -> Self:
        if self.omega_matter and (self.omega_baryon or 0) >= self.omega_matter:
            raise ValueError(
                f"omega_baryon = {self.omega_baryon} must be below "
                f"omega_matter = {self.omega_matter}, which includes it"
            )
        return self

    @model_validator(mode="after")
    def _background_is_possible(self) -> Self:
        if self.radiation and self.omega_radiation is not None:
            raise ValueError("give radiation or omega_radiation, not both")
        if (early := (self.w0 or -1) + (self.wa or 0)) >= 0:
            raise ValueError(
                f"w0 + wa = {early:g} must be negative, or dark energy rules the early universe"
            )
        return self

    def radiation_density(self, h: float) -> float | None:
        """Ωr, if either key gives it."""
        return standard_radiation(h) if self.radiation else self.omega_radiation

    def background(self) -> Cosmology:
        """With the defaults of a generated start."""
        matter, h = self.omega_matter or 1.0, self.h or 0.7
        radiation = self.radiation_density(h) or 0.0
        dark = 1 - matter - radiation if self.omega_lambda is None else self.omega_lambda
        return Cosmology(matter, dark, h, radiation, self.w0 or -1.0, self.wa or 0.0)


_LATTICE = ("particles_per_side", "box_size", "a_start")
KEYS_OF_KIND = {
    "file": (
        *("path", "zoom_levels", "box_size", "a_start", "length_unit", "mass_unit"),
        *("velocity_unit", "velocity_convention", "zoom_padding", "gas_as_collisionless"),
    ),
    "gaussian": (
        *(
            *_LATTICE,
            "seed",
            "lpt_order",
            "load",
            "glass_file",
            "fixed_amplitudes",
            "paired_phases",
        ),
        *("power_spectrum", "spectrum_column", "spectrum_k_unit", "spectrum_unit"),
        *("transfer_function", "transfer_column", "transfer_k_unit", "transfer_ratio"),
    ),
    "valinia": (*_LATTICE, "a_cross", "epsilon"),
    "pancake": (*_LATTICE, "a_cross"),
}
_REQUIRED = {"file": ("path",), "gaussian": ("particles_per_side", "box_size")}
_WAVE_DEFAULTS = {"box_size": 10.0, "a_start": 0.01}
_DEFAULTS = {"gaussian": {"a_start": 0.02}, "valinia": _WAVE_DEFAULTS, "pancake": _WAVE_DEFAULTS}


class InitialConditions(Section):
    """Where the particles come from."""

    kind: Literal["file", "gaussian", "valinia", "pancake"] = "file"
    """Read them, or make a Gaussian field, the paper's perturbed plane wave, or a plain one."""
    path: RelativePath | None = None
    """A Gadget HDF5 or binary file, any piece of one, their common stem, or a GRAFIC directory."""
    zoom_levels: list[RelativePath] | None = None
    """The GRAFIC directories of a zoom's patches, from coarse to fine. `path` is the whole box."""
    zoom_padding: list[Annotated[int, Field(ge=0)]] | None = None
    """RAMSES's `nexpand`: the cells of buffer around each level's `ic_refmap`, from the whole box
    down. By default 1."""
    particles_per_side: int | None = Field(default=None, ge=2, le=1 << 14)
    """The lattice has the cube of this many particles."""
    box_size: float | None = Field(default=None, ge=1e-6, le=1e6)
    """In comoving Mpc/h. `gaussian` needs it; `valinia` and `pancake` default to 10. A file needs
    it only if its header has none."""
    a_start: float | None = Field(default=None, ge=1e-8, le=1e4)
    """The first scale factor: by default 0.02 for `gaussian`, and 0.01 for `valinia` and `pancake`.
    A file needs it only if its header has none."""
    seed: int = Field(default=1, ge=0, lt=1 << 63)
    """One seed gives the same modes at every resolution, and on any number of ranks."""
    lpt_order: int = Field(default=2, ge=1, le=3)
    """The order of Lagrangian perturbation theory. 1 is the Zel'dovich approximation, and 3 lets a
    run start late."""
    load: Literal["lattice", "glass"] = "lattice"
    """Where the particles are before they are displaced. A glass has no preferred direction."""
    glass_file: RelativePath | None = None
    """A Gadget file of the glass's tile. If left out, the code makes one."""
    fixed_amplitudes: bool = False
    """Give each mode exactly the mean power. The phases stay as they are."""
    paired_phases: bool = False
    """Turn every phase by π, to make the second run of a pair."""
    power_spectrum: RelativePath | None = None
    """The cold linear spectrum: a table of k [h/Mpc] and P, or a CAMB or CLASS transfer table. If
    left out, CAMB computes it."""
    spectrum_column: int | None = Field(default=None, ge=1)
    """Which of that table's columns holds the values, from 1. By default, as its heading says."""
    spectrum_k_unit: Literal["h/Mpc", "1/Mpc"] | None = None
    """By default, as the heading says, or else h/Mpc."""
    spectrum_unit: Literal["(Mpc/h)^3", "Mpc^3"] | None = None
    """Of P. By default, as the heading says, or else (Mpc/h)³."""
    transfer_function: RelativePath | None = None
    """A table of k [h/Mpc] and T = √(P / P_cold), for models other than a thermal relic."""
    transfer_column: int | None = Field(default=None, ge=1)
    """Which of that table's columns holds the values, from 1. By default, as its heading says."""
    transfer_k_unit: Literal["h/Mpc", "1/Mpc"] | None = None
    """By default, as the heading says, or else h/Mpc."""
    transfer_ratio: Literal["amplitude", "power"] | None = None
    """Whether the table holds T or P / P_cold. By default, as the heading says, or else T."""
    a_cross: float = Field(default=1 / 7.7, gt=0, le=1e4)
    """The scale factor of the first shell crossing."""
    epsilon: float = Field(default=0.2, ge=0, le=1)
    """ε_a, the strength of the phase perturbation along y."""
    length_unit: Literal["Mpc/h", "kpc/h", "Mpc", "kpc"] | None = None
    """By default, what the header says, or else the unit in which the masses give Ωm."""
    mass_unit: float | None = Field(default=None, gt=0)
    """In Msun/h, or in Msun if `length_unit` has no h. By default the header's, or else 1e10."""
    velocity_unit: float | None = Field(default=None, gt=0)
    """In km/s. By default the header's, or else 1."""
    velocity_convention: Literal["gadget", "peculiar"] | None = None
    """Whether the file holds v/√a or the peculiar velocity v. By default, that of its format."""
    gas_as_collisionless: bool = False
    """Read gas particles as more dark matter, instead of refusing the file."""

    @model_validator(mode="before")
    @classmethod
    def _add_defaults_of_kind(cls, table: Any) -> Any:
        if isinstance(table, dict):
            return _DEFAULTS.get(str(table.get("kind")), {}) | table
        return table

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key in sorted(self.model_fields_set - {"kind", *KEYS_OF_KIND[self.kind]}):
            if getattr(self, key) != type(self).model_fields[key].default:
                kinds = " or ".join(f'"{k}"' for k, keys in KEYS_OF_KIND.items() if key in keys)
                raise ValueError(f'{key} is for kind = {kinds}, but kind is "{self.kind}"')
        if self.glass_file and self.load != "glass":
            raise ValueError('glass_file is for load = "glass"')
        for key in _REQUIRED.get(self.kind, ("particles_per_side",)):
            if getattr(self, key) is None:
                raise ValueError(f'{key} is missing: kind = "{self.kind}" needs it')
        return self

    @model_serializer(mode="wrap")
    def _without_keys_of_other_kinds(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        keys = ("kind", *KEYS_OF_KIND[self.kind])
        return {key: value for key, value in dump(self).items() if key in keys}
