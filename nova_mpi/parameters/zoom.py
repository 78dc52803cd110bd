"""The section that gives one region of a Gaussian start more particles."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from nova_mpi.parameters.inputs import InitialConditions
from nova_mpi.parameters.section import Section

_LARGEST_SIDE = 1 << 20


class Zoom(Section):
    """Nested lattices about one region of a `gaussian` start. `nova-mpi zoom` writes this section;
    see [Zooms](zooms.md)."""

    levels: int = Field(default=0, ge=0, le=64)
    """The region has 8^levels particles for each that `particles_per_side` would give it. 0 is
    no zoom."""
    region: list[list[float]] | None = Field(default=None, min_length=1)
    """Unperturbed positions [x, y, z] in Mpc/h, whose convex hull is the region. To cross the
    periodic boundary, give them beyond it."""
    padding: float = Field(default=0, ge=0, le=1e6)
    """The region also holds all that is within this many Mpc/h. With one point, it is a sphere."""
    buffer: int = Field(default=4, ge=1, le=1024)
    """The thickness of each shell of heavier particles, in their own spacings."""
    outer_levels: int = Field(default=0, ge=0, le=12)
    """Far from the region, one particle stands for 8^outer_levels of `particles_per_side`."""
    period: int = Field(default=256, ge=8, le=1 << 14)
    """A level's new modes may repeat after this many of its spacings, or the region's width if that
    is more. On a lattice with fewer than twice as many a side, they are a uniform run's."""

    @property
    def depth(self) -> int:
        """The levels between the heaviest particles and the lightest."""
        return self.outer_levels + self.levels

    @field_validator("region")
    @classmethod
    def _holds_points(cls, points: list[list[float]] | None) -> list[list[float]] | None:
        if any(len(point) != 3 or max(map(abs, point)) > 1e7 for point in points or ()):
            raise ValueError("must be a list of points in Mpc/h, such as [[1.0, 2.5, 3.0]]")
        return points

    @model_validator(mode="after")
    def _levels_and_region_go_together(self) -> Self:
        if self.levels and not self.region:
            raise ValueError(f"region is missing: levels = {self.levels} needs it")
        if not self.levels and (self.region or self.outer_levels):
            raise ValueError("levels must be 1 or more. For a uniform run, remove the section")
        return self

    def check_start(self, start: InitialConditions) -> None:
        if start.kind != "gaussian":
            raise ValueError(f'needs the seed of kind = "gaussian", but kind is "{start.kind}"')
        if start.lpt_order > 2:
            raise ValueError(
                "nested lattices have no 3LPT. Set initial_conditions.lpt_order = 2, with an "
                "a_start of 0.02 or less"
            )
        if start.load != "lattice":
            raise ValueError('a glass cannot be nested. Set initial_conditions.load = "lattice"')
        side = start.particles_per_side or 0
        if side % 2**self.outer_levels or side >> self.outer_levels < 2:
            raise ValueError(
                f"outer_levels = {self.outer_levels} must halve particles_per_side = {side} that "
                "many times, and leave 2 or more"
            )
        if side << self.levels > _LARGEST_SIDE:
            raise ValueError(
                f"{self.levels} levels make a lattice of {side << self.levels:,} a side, but a "
                f"seed has modes for {_LARGEST_SIDE:,} at most"
            )
