"""Checkpoints: a run's exact state, which any number of ranks can read back.

A checkpoint is a directory. Each rank that wrote it left one part: its particle columns and its
mesh rows, as NumPy arrays one after another. `manifest.json` holds the rest, with the SHA-256 of
each part and of itself. The directory gets its name only once all of it is on the disk.
"""

import hashlib
import json
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
from numpy.lib import format as npy

from nova_mpi import __version__
from nova_mpi.compiled.memory import Batches
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.io.atomic import atomic, publish, temporary_name
from nova_mpi.io.own_group import Record
from nova_mpi.parallel.comm import Comm

FORMAT_VERSION = 3  # earlier ones lack the mesh's speeds and costs by level, which have defaults
KEPT = 2  # the newest, and one to fall back on


class Checkpoint(NamedTuple):
    step: int
    wall_seconds: float  # over all jobs so far
    parameters: dict[str, Any]  # by section and key
    box: Box
    scalars: dict[str, Any]  # the integrator's, the same on all ranks
    particles: Particles  # this rank's share
    mesh: np.ndarray | Batches  # this rank's share; an array when it has been read
    provenance: Record | None = None  # for the snapshots to come


class _Parts(NamedTuple):
    """The manifest's list of parts, compact enough to send to every rank."""

    places: np.ndarray  # (parts, arrays, 2) int64: each array's offset in bytes, and its rows
    digests: np.ndarray  # (parts, 32) uint8

    @classmethod
    def from_json(cls, parts: list[dict[str, Any]]) -> Self:
        places = [[(place["offset"], place["rows"]) for place in part["arrays"]] for part in parts]
        digests = [list(bytes.fromhex(part["sha256"])) for part in parts]
        return cls(np.array(places, np.int64), np.array(digests, np.uint8))


class DamagedError(NovaError):
    """A checkpoint is not as it was written."""


def list_checkpoints(directory: Path) -> list[Path]:
    """Oldest first."""
    found = (path for path in directory.glob("step_*") if path.name[5:].isdigit())
    return sorted(found, key=lambda path: int(path.name[5:]))


def write_checkpoint(comm: Comm, directory: Path, checkpoint: Checkpoint) -> Path:
    """Adds a checkpoint to `directory`, and only then removes old ones. Collective."""
    path = directory / f"step_{checkpoint.step:06d}"
    partial = temporary_name(path)
    try:
        comm.on_root(lambda: partial.mkdir(parents=True))
        with comm.agree():
            part = _write_part(_part(partial, comm.rank), [*checkpoint.particles, checkpoint.mesh])
        parts = comm.gather(part)
        comm.on_root(lambda: _seal(path, checkpoint, parts))
    except NovaError as error:
        comm.on_root(lambda: shutil.rmtree(partial, ignore_errors=True))
        raise NovaError(
            f"{path}: cannot write the checkpoint: {error}. Earlier checkpoints and snapshots "
            f"are intact: continue with `nova-mpi resume {directory.parent}`"
        ) from None
    comm.on_root(lambda: _remove(list_checkpoints(directory)[:-KEPT]))
    return path


def read_newest_checkpoint(comm: Comm, directory: Path) -> Checkpoint | None:
    """The newest whole checkpoint, or None if none was ever written. Collective."""
    paths = comm.on_root(lambda: list_checkpoints(directory))
    for age, path in enumerate(reversed(paths)):
        try:
            checkpoint = read_checkpoint(comm, path)
        except DamagedError as error:
            log.warning(f"skipping a damaged checkpoint: {error}")
            continue
        # Renamed, or they would count among those that are kept.
        with comm.agree():
            for damaged in paths[len(paths) - age :] if comm.is_root else ():
                shutil.rmtree(damaged.with_suffix(".damaged"), ignore_errors=True)
                damaged.rename(damaged.with_suffix(".damaged"))
        return checkpoint
    if paths:
        raise InputError(
            f"{directory}: every checkpoint is damaged. Restore one, or remove this directory "
            "and resume from the initial conditions"
        )
    return None


def read_checkpoint(comm: Comm, path: Path) -> Checkpoint:
    """Verifies a checkpoint, and gives each rank an equal share of its rows. Collective."""
    content = comm.on_root(lambda: _read_manifest(path / "manifest.json"))
    places, digests = content.pop("parts")
    with comm.agree():
        for index in range(comm.rank, len(digests), comm.size):
            _verify(_part(path, index), digests[index].tobytes())
    with comm.agree():
        *columns, mesh = (_read_share(comm, path, array) for array in places.swapaxes(0, 1))
    columns += Particles.create(*columns[:3])[len(columns) :]  # format 1 has fewer
    box = content.pop("box")
    box["cosmology"] = Cosmology(**box["cosmology"])
    return Checkpoint(**content, box=Box(**box), particles=Particles(*columns), mesh=mesh)


def _part(path: Path, index: int) -> Path:
    return path / f"part_{index:05d}.bin"


class _HashingWriter:
    """Hashes what is in memory, so that a faulty write cannot pass for a good one."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.digest = hashlib.sha256()

    def write(self, data: bytes | memoryview) -> int:
        self.digest.update(data)
        return self.file.write(data)


def _write_part(path: Path, arrays: list[np.ndarray | Batches]) -> dict[str, Any]:
    places = []
    with path.open("wb") as file:
        writer = _HashingWriter(file)
        for array in arrays:
            shape = (array.size,) if isinstance(array, Batches) else array.shape
            places.append({"offset": file.tell(), "rows": shape[0]})
            header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False}
            npy.write_array_header_2_0(writer, header | {"shape": shape})
            for batch in array.batches if isinstance(array, Batches) else (array,):
                writer.write(np.ascontiguousarray(batch).reshape(-1).view(np.uint8).data)
        file.flush()
        os.fsync(file.fileno())
    return {"arrays": places, "sha256": writer.digest.hexdigest()}


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _seal(path: Path, checkpoint: Checkpoint, parts: list[dict[str, Any]]) -> None:
    content = checkpoint._asdict() | {"box": asdict(checkpoint.box), "parts": parts}
    del content["particles"], content["mesh"]
    manifest = {
        "format": "checkpoint",
        "format_version": FORMAT_VERSION,
        "code_version": __version__,
        "sha256": _digest(content),
        "content": content,
    }
    with atomic(temporary_name(path) / "manifest.json") as temporary:
        temporary.write_text(json.dumps(manifest))
    publish(path)


def _remove(paths: list[Path]) -> None:
    for path in paths:
        # Renamed first, so that a job that is killed here leaves no half of a checkpoint.
        shutil.rmtree(path.rename(temporary_name(path)))


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version {manifest['format_version']} is newer than this "
                f"release can read ({FORMAT_VERSION}). Upgrade nova-mpi"
            )
        content: dict[str, Any] = manifest["content"]
        if _digest(content) != manifest["sha256"]:
            raise DamagedError(f"{path}: the checksum does not match")
    except OSError as error:
        raise DamagedError(f"{path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{path}: not a checkpoint's manifest") from None
    if manifest.get("code_version") != __version__:
        log.warning(f"{path}: written by nova-mpi {manifest.get('code_version')}: bits may differ")
    if manifest["format_version"] == 1:  # the mesh's scalars were among the clock's
        clock = content["scalars"]["clock"]
        del clock["solved_at"]  # it follows from kicked_to
        names = ("speed", "peak_density")
        content["scalars"]["gravity"] = {name: clock.pop(name) for name in names}
    return content | {"parts": _Parts.from_json(content["parts"])}


def _verify(path: Path, expected: bytes) -> None:
    try:
        with path.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").digest()
    except OSError as error:
        raise DamagedError(f"{path}: {error.strerror}") from None
    if found != expected:
        raise DamagedError(f"{path}: the checksum does not match")


def _read_share(comm: Comm, path: Path, places: np.ndarray) -> np.ndarray:
    """This rank's rows of one array, which the parts hold one stretch after another."""
    offsets, edges = places[:, 0], np.r_[0, places[:, 1].cumsum()]
    start, stop = (int(edges[-1]) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    taken = np.clip(edges, start, stop)
    pieces = []
    # A rank with no rows still opens a part, to learn their type.
    for index in np.diff(taken).nonzero()[0].tolist() or [0]:
        count = int(taken[index + 1] - taken[index])
        with _part(path, index).open("rb") as file:
            file.seek(offsets[index])
            npy.read_magic(file)
            shape, _, dtype = npy.read_array_header_2_0(file)
            rows = np.empty((count, *shape[1:]), dtype)
            if rows.size:
                file.seek(int(taken[index] - edges[index]) * (rows.nbytes // count), os.SEEK_CUR)
                file.readinto(rows.reshape(-1).view(np.uint8).data)
        pieces.append(rows)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, dtype=dtype)
