"""The cosmology in the headers of our HDF5 files."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from nova_mpi.core.cosmology import Cosmology

# In the order of `Cosmology`'s fields. Gadget has only the first three.
_NAMES = ("Omega0", "OmegaLambda", "HubbleParam", "OmegaRadiation", "w0", "wa")


def background_attributes(cosmology: Cosmology) -> dict[str, float]:
    """Gadget's, and the rest only if there is radiation or another dark energy than Λ."""
    names = _NAMES[:3] if cosmology.is_plain else _NAMES
    return dict(zip(names, astuple(cosmology), strict=False))


def stored_background(attributes: Mapping[str, Any]) -> Cosmology:
    names = _NAMES if _NAMES[-1] in attributes else _NAMES[:3]
    return Cosmology(*(float(attributes[name]) for name in names))
