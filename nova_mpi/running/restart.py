"""What a resumed run may change, and what it may not."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import isclose
from pathlib import Path
from typing import Any

from nova_mpi.core.errors import InputError
from nova_mpi.io.checkpoint import Checkpoint
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.io.run_directory import RunDirectory
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.free_keys import FREE_SECTIONS, physics_of


def refuse_new_physics(parameters: Parameters, before: Mapping[str, Mapping[str, Any]]) -> None:
    """`before` holds the values that the run has used so far, by section and key."""
    for section, values in physics_of(parameters.model_dump(mode="json")).items():
        for key, value in values.items():
            old = before.get(section, {}).get(key, value)  # a later release may add keys
            if old != value:
                raise parameters.error(
                    f"{section}.{key}",
                    f"a resumed run cannot change its physics ({old!r} to {value!r}). Start a new "
                    "run, from a snapshot if you wish",
                )


def as_asked_again(saved: Parameters, asked: Parameters) -> Parameters:
    """The `saved` run, for a job that has `asked` for it as a new one, with defaults left open."""
    given = asked.model_dump(mode="json", exclude_none=True)
    refuse_new_physics(
        asked,
        {
            section: {key: value for key, value in values.items() if key in given.get(section, ())}
            for section, values in saved.model_dump(mode="json").items()
        },
    )
    return saved.model_copy(update={name: getattr(asked, name) for name in FREE_SECTIONS})


def keep_past_outputs(parameters: Parameters, past: Sequence[float], a: float) -> Parameters:
    """Puts the outputs that are `past` before those still to come, so that none is renumbered.

    `a` is the scale factor from which the run continues.
    """
    reached = max([a, *past])
    coming = [output for output in parameters.output.scale_factors if output not in past]
    # An output at the initial conditions has been rounded onto their time.
    if past and coming and coming[0] <= reached and isclose(coming[0], past[0], rel_tol=1e-6):
        del coming[0]
    if coming and coming[0] <= reached:
        raise parameters.error(
            "output.scale_factors",
            f"cannot add {coming[0]:g}: the run has already reached a = {reached:g}",
        )
    return parameters.replace("output", scale_factors=[*past, *coming])


def past_outputs(directory: RunDirectory, checkpoint: Checkpoint | None) -> list[float]:
    """The scale factors of the outputs so far: those before the checkpoint, and any after it."""
    past = []
    if checkpoint is not None:
        outputs = checkpoint.parameters["output"]["scale_factors"]
        past = [a for a in outputs if a <= checkpoint.box.a]
    snapshots = directory.snapshots()
    while path := snapshots.get(len(past)):
        past.append(directory.comm.on_root(partial(_scale_factor, path)))
    return past


def _scale_factor(snapshot: Path) -> float:
    try:
        with open_hdf5(snapshot) as file:
            return float(file["Header"].attrs["Time"])
    except (OSError, KeyError):
        raise InputError(f"{snapshot}: damaged. Remove it, and the run writes it again") from None
