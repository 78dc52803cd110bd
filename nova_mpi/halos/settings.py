"""The choices that the halo finder leaves to its user."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Lengths are in mean particle spacings."""

    linking_length: float = 0.2
    min_members: int = 20
    unbind: bool = True
    softening: float = 0.02  # Plummer's, for binding energies
    max_members: int = 0  # a larger group is split from a sample; 0 leaves it to the memory
