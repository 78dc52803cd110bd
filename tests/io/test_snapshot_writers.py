"""Who writes and flushes the pieces of a snapshot."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import on_ranks

from nova_mpi import NovaError, load_snapshot


def _write(comm, directory):
    """Lists, by name, the files that this rank created and those that it flushed."""
    from nova_mpi.core.cosmology import Cosmology
    from nova_mpi.core.particles import Box, Particles
    from nova_mpi.io import snapshot

    ids = np.arange(100)[comm.rank :: 2] if comm.rank < 2 else np.arange(0)
    particles = Particles.create(np.zeros((len(ids), 3)), np.outer(ids, [1, 2, 3]), ids)
    cosmology = Cosmology(1.0, 0.0, 0.7)
    box = Box(cosmology, 10.0, 1.0, 100, cosmology.mean_density * 10)
    created, flushed, open_hdf5, fsync = [], [], snapshot.open_hdf5, os.fsync

    def create(path, mode):
        if path.name == ".full.1.hdf5.partial":
            raise OSError(28, "")
        created.append(path.name)
        return open_hdf5(path, mode)

    snapshot.open_hdf5 = create
    os.fsync = lambda fd: flushed.append(Path(f"/dev/fd/{fd}").resolve().name) or fsync(fd)
    with pytest.raises(NovaError, match=r"full\.1\.hdf5: cannot write: No space left"):
        snapshot.write_snapshot(comm, directory / "full.hdf5", particles, box, "", 20)
    created.clear()
    snapshot.write_snapshot(comm, directory / "s.hdf5", particles, box, "", 20)
    return created, [name for name in flushed if name != directory.name]


def test_each_piece_is_flushed_by_its_writer_and_a_failure_leaves_nothing(tmp_path):
    found = on_ranks(3, _write, tmp_path)
    assert all(sorted(created) == sorted(flushed) != [] for created, flushed in found)
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"s.{i}.hdf5" for i in range(5)]
    snapshot = load_snapshot(tmp_path / "s")
    assert snapshot.ids.tolist() == list(range(100))
    assert np.allclose(snapshot.velocity[:, 0], snapshot.ids * snapshot.velocity[1, 0])
