"""The names of the files in an output directory."""

import re
from pathlib import Path

PARAMETERS = "parameters.toml"
STEPS = "steps.csv"
STATUS = "status"
SUMMARY = "summary.png"
TREES = "trees.hdf5"
SPECTRUM = "linear_power_z0.txt"
CHECKPOINTS = "checkpoints"
FRAMES = "frames"
INITIAL_CONDITIONS = "initial_conditions.hdf5"
LOCK = ".lock"
JOB = ".job"
STOP_FILES = ("STOP", "stop")

_SNAPSHOT = re.compile(r"snapshot_(\d{3,})(\.\d+)?\.hdf5")
_FRAME = re.compile(r"frame_(\d{6,})\.png")
_CATALOGUE = re.compile(r"halos_\d{3,}(\.\d+)?\.hdf5")


def snapshot_path(directory: Path, index: int) -> Path:
    """The name of a snapshot in one piece."""
    return directory / f"snapshot_{index:03d}.hdf5"


def piece_paths(path: Path, pieces: int) -> list[Path]:
    """`name.hdf5` alone, or `name.0.hdf5`, `name.1.hdf5`, ..."""
    return [path] if pieces == 1 else [path.with_suffix(f".{i}.hdf5") for i in range(pieces)]


def existing_pieces(path: Path) -> list[Path]:
    """Every file that `piece_paths` could have named, for any number of pieces."""
    return _matching(path.parent, re.compile(rf"{re.escape(path.stem)}(\.\d+)?\.hdf5"))


def catalogue_path(snapshot: Path) -> Path:
    """`halos_003.hdf5` for `snapshot_003.hdf5` or its pieces; otherwise `NAME_halos.hdf5`."""
    stem = re.sub(r"(\.\d+)?(\.hdf5|\.h5)?$", "", snapshot.name).replace(".", "_")
    numbered = re.fullmatch(r"snapshot_(\d+)", stem)
    return snapshot.with_name(f"halos_{numbered[1]}.hdf5" if numbered else f"{stem}_halos.hdf5")


def list_snapshots(directory: Path) -> dict[int, Path]:
    """The first piece of each whole snapshot, by its number and in order."""
    matches = (_SNAPSHOT.fullmatch(path.name) for path in _matching(directory, _SNAPSHOT))
    first = {int(m[1]): directory / m[0] for m in matches if m and m[2] in (None, ".0")}
    return dict(sorted(first.items()))


def list_catalogues(directory: Path) -> list[Path]:
    """Without the links that are made for yt."""
    return [path for path in _matching(directory, _CATALOGUE) if len(path.suffixes) == 1]


def frame_path(directory: Path, step: int) -> Path:
    return directory / FRAMES / f"frame_{step:06d}.png"


def list_frames(directory: Path) -> dict[int, Path]:
    """By their base step, and in order."""
    paths = (directory / FRAMES).glob("frame_*")
    return dict(sorted((int(m[1]), path) for path in paths if (m := _FRAME.fullmatch(path.name))))


def list_products(directory: Path) -> list[Path]:
    """What a run has written here, but for the spectrum, which `ics` writes too.

    Checkpoints come first, so that a half-cleared directory cannot be resumed from a state that
    is later than its snapshots.
    """
    checkpoints = directory / CHECKPOINTS  # itself stays, since it may link to another disk
    found = [
        *sorted(path for name in ("step_*", ".step_*") for path in checkpoints.glob(name)),
        *_matching(directory, _SNAPSHOT),
        *_matching(directory, _CATALOGUE),
        *list_frames(directory).values(),
        *(directory / name for name in (TREES, SUMMARY, STEPS, PARAMETERS, JOB, STATUS)),
    ]
    return [path for path in found if path.exists() or path.is_symlink()]


def list_stop_files(directory: Path) -> list[Path]:
    return [directory / name for name in STOP_FILES if (directory / name).is_file()]


def _matching(directory: Path, pattern: re.Pattern[str]) -> list[Path]:
    return sorted(path for path in directory.glob("*.hdf5") if pattern.fullmatch(path.name))
