"""The checkpoint format alone, with made-up states."""

import json
import resource

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import on_ranks

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.core.particles import Box, Particles
from nova_mpi.io import checkpoint as io
from nova_mpi.parallel.comm import Comm, serial

BOX = Box(Cosmology(0.27, 0.73, 0.705), 12.5, 1 / 3, 1 << 33, 1e9 / 7)
ROW = np.dtype([("key", "u8"), ("mask", "u1"), ("potential", "f4", (2, 8))], align=True)


def _state(step, rows, seed=0, masses=False):
    random = np.random.default_rng(seed)
    particles = Particles.create(
        random.integers(0, 1 << 32, (rows, 3)),
        random.normal(size=(rows, 3)),
        random.integers(0, 1 << 64, rows, np.uint64),
        random.random(rows) if masses else None,
    )
    mesh = np.zeros(rows // 3, ROW)
    mesh["potential"] = random.random((len(mesh), 2, 8))
    scalars = {"energy": 0.1 + 0.2, "count": (1 << 70) + 1}
    return io.Checkpoint(step, 1.5, {"mesh": {"base_level": 4}}, BOX, scalars, particles, mesh)


def _arrays(states):
    shares = zip(*((*state.particles, state.mesh) for state in states), strict=True)
    return [np.concatenate(share, dtype=share[-1].dtype) for share in shares]


def _write_on_three_and_read_on_others(comm, directory):
    written, read = [], []
    for step, rows in enumerate(([100, 0, 7], [0, 2, 0])):
        state = _state(step, [*rows, 0][comm.rank], comm.rank, masses=step == 0)
        writers = Comm(comm.mpi.Split(comm.rank < 3))
        path = io.write_checkpoint(writers, directory, state) if comm.rank < 3 else None
        path = comm.broadcast(path)
        written.append(state)
        read.append(io.read_checkpoint(comm, path))

    # One rank alone runs out of room.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == 2:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    with pytest.raises(NovaError, match=r"step_000002: cannot write.*too large.*nova-mpi resume"):
        io.write_checkpoint(comm, directory, _state(2, 500))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return written, read


def test_any_ranks_read_what_uneven_ranks_wrote_and_a_failed_write_loses_nothing(tmp_path):
    results = on_ranks(4, _write_on_three_and_read_on_others, tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert [path.name for path in paths] == ["step_000000", "step_000001"]
    for step, path in enumerate(paths):
        written, read = ([result[side][step] for result in results] for side in (0, 1))
        assert np.ptp([state.particles.size for state in read]) <= 1
        for states in (read, [io.read_checkpoint(serial(), path)]):
            assert all(state[:5] == written[0][:5] for state in states)
            assert all(state.mesh.dtype == ROW for state in states)
            for ours, theirs in zip(_arrays(states), _arrays(written), strict=True):
                assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs)


def _write(directory, *steps):
    return [io.write_checkpoint(serial(), directory, _state(step, 30)) for step in steps]


def test_the_two_newest_are_kept(tmp_path):
    _write(tmp_path, 1, 999_999, 1_000_000, 1_000_001)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["step_1000000", "step_1000001"]


@given(
    name=st.sampled_from(["manifest.json", "part_00000.bin"]),
    damage=st.sampled_from(["flip", "zero", "truncate", "remove"]),
    place=st.floats(0.1, 0.99),
)
def test_any_damage_falls_back_to_the_one_before(tmp_path_factory, name, damage, place):
    directory = tmp_path_factory.mktemp("checkpoints")
    path = _write(directory, 1, 2)[1] / name
    data = path.read_bytes()
    at = int(place * len(data))
    rest = {"flip": bytes([data[at] ^ 1]) + data[at + 1 :], "zero": bytes(len(data) - at)}
    path.write_bytes(data[:at] + rest.get(damage, b""))
    if damage == "remove":
        path.unlink()
    assert io.read_newest_checkpoint(serial(), directory).step == 1
    # The damaged one must not push the good one out.
    _write(directory, 3)
    assert [path.name[-1] for path in io.list_checkpoints(directory)] == ["1", "3"]


def test_no_whole_checkpoint_is_an_error_and_nothing_is_moved(tmp_path):
    paths = _write(tmp_path, 1, 2)
    for path in paths:
        (path / "part_00000.bin").write_bytes(b"")
    with pytest.raises(InputError, match="every checkpoint is damaged"):
        io.read_newest_checkpoint(serial(), tmp_path)
    assert io.list_checkpoints(tmp_path) == paths


def test_a_newer_format_is_refused_by_name(tmp_path):
    path = _write(tmp_path, 1, 2)[1] / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format_version 99 is newer"):
        io.read_newest_checkpoint(serial(), tmp_path)
