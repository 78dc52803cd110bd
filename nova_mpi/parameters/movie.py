"""The section `[movie]`."""

from typing import Literal

from pydantic import Field, field_validator

from nova_mpi.parameters.section import Section


class Movie(Section):
    """Pictures of the density that the run draws as it goes, for `nova-mpi plot movie`."""

    frame_interval: int = Field(default=0, ge=0)
    """Base steps between frames, which go into `frames/`. 0 draws none."""
    pixels: int = Field(default=512, ge=16, le=8192)
    """Along a side of the map."""
    axis: Literal["x", "y", "z"] = "z"
    """The line of sight."""
    centre: list[float] | None = None
    """x, y and z in comoving Mpc/h. By default the middle of the box, or of a zoom's fine
    particles, which the frames then follow."""
    width: float | None = Field(default=None, gt=0)
    """In comoving Mpc/h. By default the box, or twice the first size of a zoom's fine region."""
    depth: float | None = Field(default=None, gt=0)
    """In comoving Mpc/h. By default the width, up to 128 mean particle spacings."""
    density_range: list[float] = Field(default=[0.1, 300.0])
    """The ends of the colour scale, as projected densities over the mean."""

    @field_validator("centre")
    @classmethod
    def _is_a_point(cls, values: list[float] | None) -> list[float] | None:
        if values is not None and len(values) != 3:
            raise ValueError("must be three numbers")
        return values

    @field_validator("density_range")
    @classmethod
    def _is_a_range(cls, values: list[float]) -> list[float]:
        if len(values) != 2 or not 0 < values[0] < values[1]:
            raise ValueError("must be two positive numbers, the lesser first")
        return values
