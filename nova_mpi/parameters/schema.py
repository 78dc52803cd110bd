"""Every parameter of a run, declared once. `docs/parameters.md` is generated from here."""

from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self, cast

import tomli_w
from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from nova_mpi.core.errors import InputError
from nova_mpi.parameters.gravity import Gravity, other_solver
from nova_mpi.parameters.inputs import CosmologySection, InitialConditions
from nova_mpi.parameters.movie import Movie
from nova_mpi.parameters.section import RelativePath, Section
from nova_mpi.parameters.zoom import Zoom

DEEPEST_LEVEL = 21


class Mesh(Section):
    """The octree. Level l has 2^l cells a side."""

    base_level: int | None = Field(default=None, ge=2, le=14)
    """The level that covers the whole box. By default a cell is one mean particle spacing wide,
    or two for `protohalo`, `nova` and `collapse`: a finer mesh makes spurious halos by itself."""
    extra_levels: int = Field(default=0, ge=-4, le=3)
    """Added to the default `base_level`, whatever the number of particles. With `standard`, 1
    gives the small halos and the power of a tree code. It has no effect if `base_level` is set."""
    max_level: int = Field(default=20, ge=2, le=DEEPEST_LEVEL)
    """No cell is finer than this."""
    smallest_cell: float | None = Field(default=None, gt=0)
    """Lowers `max_level` until no cell is narrower than this many mean particle spacings. Two
    Plummer softening lengths give the halo centres of a tree code."""
    fft: Literal["auto", "pfft", "builtin"] = "auto"
    """The base level's FFT. `auto` keeps the same bits on any number of ranks, so it takes
    `builtin`; `pfft` needs pfft-python."""

    @model_validator(mode="after")
    def _levels_are_ordered(self) -> Self:
        if self.base_level is not None and self.max_level < self.base_level:
            raise ValueError(
                f"max_level = {self.max_level} is below base_level = {self.base_level}"
            )
        return self


class Refinement(Section):
    """Which cells split."""

    rule: Literal["none", "standard", "nova", "collapse", "protohalo"] = "nova"
    """`standard` tests the particle count alone; `nova` also tests the inertia tensor, `collapse`
    the velocities, and `protohalo` the initial conditions. `protohalo` is recommended."""
    user_rule: str | None = None
    """A run from Python records here the name of the `rule` that it was given. That rule chose the
    cells, and `rule` above only the defaults."""
    min_particles: float = Field(default=32, gt=0)
    """N_c: the cloud-in-cell particle count at which a cell may split."""
    eta: float | None = Field(default=None, gt=1)
    """`nova` splits where λmax/λmin is below this. By default 1.08 for N_c = 32, and otherwise
    1 + σ_q/2 for N_c uniform particles."""
    eta_follows_count: bool = False
    """`nova`: scale η − 1 by σ_q at the cell's own count, over σ_q at N_c."""
    eta_per_level: float = Field(default=1, gt=0)
    """`nova`: multiply η − 1 by this for each level below the base."""
    merge: Literal["count", "hysteresis", "retest"] = "count"
    """`nova`: a cell that passed stays split while it holds N_c particles (`count`), and also has
    λmax/λmin below `keep_eta` (`hysteresis`) or below η (`retest`)."""
    keep_eta: float = Field(default=2, gt=1)
    """`nova`: the limit of `merge = "hysteresis"`."""
    min_lifetime: int = Field(default=0, ge=0, le=255)
    """`nova`: steps of its level for which a cell that passed is not tested again."""
    dispersion_ratio: float = Field(default=3, gt=1)
    """`collapse`: an axis has collapsed if its velocity variance is within this factor of the
    largest."""
    contraction: float = Field(default=1, gt=0)
    """`collapse`: an axis is collapsing if the peculiar flow along it converges at this many times
    the Hubble rate. 1 is turnaround."""
    min_strain: float = Field(default=0.1, ge=-100, le=100)
    """`protohalo` marks the particles whose least initial contraction, λ₃, is above this when
    grown linearly to a = 1."""
    marks_from: RelativePath | None = None
    """`protohalo`: the initial conditions of the same particles, if the run starts from another
    code's late snapshot."""


class Time(Section):
    """The length of a step: the shortest that these limits allow."""

    courant: float = Field(default=0.65, gt=0, le=1)
    """Cells that a level's fastest particle may cross along an axis in one of its steps, at its
    speed of the last base step."""
    free_fall: float = Field(default=0.5, gt=0, le=1)
    """The longest step, in free-fall times of a level's densest cell."""
    step_accuracy: float = Field(default=0.025, gt=0, le=1)
    """`tree`: a particle's step is at most √(2 × this × softening length / acceleration)."""
    max_expansion: float = Field(default=0.08, gt=0, le=0.5)
    """The largest Δln a of a base step."""
    subcycle: bool = True
    """Each level takes two steps to its parent's one: one where its limits allow, and three where
    that lets coarser levels take longer ones. If false, all share the finest's step."""


class Output(Section):
    """What the run writes."""

    directory: RelativePath = Path("output")
    """It is created if need be."""
    scale_factors: list[float] = Field(default=[1.0], min_length=1)
    """One snapshot at each. The run ends at the last."""
    redshifts: list[float] | None = Field(default=None, min_length=1, exclude=True)
    """In place of `scale_factors`, in any order. A run saves them as scale factors."""
    overwrite: bool = False
    """Delete the files of an earlier run in the directory, instead of refusing to start."""
    particles_per_file: int = Field(default=1 << 25, ge=1, lt=1 << 31)
    """Larger snapshots are written in pieces."""
    halos: bool = False
    """Write a halo catalogue beside each snapshot."""
    summary: bool = True
    """Draw `summary.png` at the end."""

    @field_validator("scale_factors")
    @classmethod
    def _increase(cls, values: list[float]) -> list[float]:
        if any(later <= earlier for earlier, later in pairwise([0.0, *values])):
            raise ValueError("must be positive and increasing")
        return values

    @field_validator("redshifts")
    @classmethod
    def _are_distinct_times(cls, values: list[float] | None) -> list[float] | None:
        if values and (min(values) <= -1 or len({1 / (1 + z) for z in values}) < len(values)):
            raise ValueError("must be above -1, and all different")
        return values

    @model_validator(mode="after")
    def _convert_redshifts(self) -> Self:
        if self.redshifts:
            if "scale_factors" in self.model_fields_set:
                raise ValueError("give scale_factors or redshifts, not both")
            times = sorted(1 / (1 + z) for z in self.redshifts)
            vars(self).update(scale_factors=times, redshifts=None)
            self.model_fields_set.symmetric_difference_update({"scale_factors", "redshifts"})
        return self


class Checkpoint(Section):
    """When the run saves its state for `nova-mpi resume`."""

    interval_minutes: float = Field(default=60, ge=0)
    """Wall time between checkpoints. 0 writes one after every base step."""
    wall_time_minutes: float | None = Field(default=None, gt=0)
    """Write a checkpoint and stop before the job has run for this long."""


class Parameters(Section):
    """A whole parameter file."""

    cosmology: CosmologySection = CosmologySection()
    initial_conditions: InitialConditions
    zoom: Zoom = Zoom()
    mesh: Mesh = Mesh()
    refinement: Refinement = Refinement()
    gravity: Gravity = Gravity()
    time: Time = Time()
    output: Output = Field(default={})  # type: ignore[assignment]
    checkpoint: Checkpoint = Checkpoint()
    movie: Movie = Movie()

    _source: str = PrivateAttr(default="parameters")
    _names: dict[str, str] = PrivateAttr(default={})  # of keys, where the user wrote another

    @property
    def finest_side(self) -> int:
        """Of the lattice of a generated start's lightest particles; 0 for a file."""
        return (self.initial_conditions.particles_per_side or 0) << self.zoom.levels

    @field_validator("zoom")
    @classmethod
    def _zoom_suits_the_start(cls, zoom: Zoom, info: ValidationInfo) -> Zoom:
        if zoom.levels and (start := info.data.get("initial_conditions")):
            zoom.check_start(start)
        return zoom

    @property
    def source(self) -> Path:
        """The file that they were read from, if any."""
        return Path(self._source)

    def input_paths(self) -> list[tuple[str, Path]]:
        """Every path but the output directory, with its key."""
        return [
            (f"{section}.{key}", path)
            for section, values in self
            for key, value in values
            for path in (value if isinstance(value, list) else [value])
            if isinstance(path, Path) and section != "output"
        ]

    def error(self, key: str, cause: str) -> InputError:
        """An error that names the parameter file, the key and the cause."""
        return InputError(f"{self._source}: {self._names.get(key, key)}: {cause}")

    def replace(self, section: str, **values: object) -> Self:
        """A copy with some keys of one section changed, and validated as `--set` is."""
        from nova_mpi.parameters.overrides import validate

        table = dict(self)
        if old := table.get(section):
            # A default path too, since it was made absolute beside the parameter file.
            table[section] = {
                key: value
                for key, value in old
                if key in old.model_fields_set or isinstance(value, Path)
            }
        changes = {f"{section}.{key}": value for key, value in values.items()}
        return cast(Self, validate(table, changes, self._source, self._names, Path.cwd()))

    def to_toml(self) -> str:
        """Every key that has a value, with absolute paths. It loads back to the same run."""
        foreign: Any = other_solver(self.gravity)[1]
        text = tomli_w.dumps(self.model_dump(mode="json", exclude=foreign, exclude_none=True))
        # In an ASCII locale, a path's other letters are held as escaped bytes.
        return text.encode(errors="surrogateescape").decode(errors="replace")
