"""The same tests on the built-in FFT and on the real PFFT, where that is installed."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from engine import crossed_waves, in_order, start
from small_run import prepare, snapshots
from support import nova, on_ranks

import nova_mpi
from nova_mpi.parallel.backends import make_fft
from nova_mpi.parallel.comm import serial

needs_pfft = pytest.mark.skipif(not find_spec("pfft"), reason="pfft-python is not installed")
# On 3 ranks, a mesh of 4 leaves one empty.
CASES = [(n, dtype) for n in (4, 8, 32) for dtype in (np.float32, np.float64)]


def _field(n, dtype):
    return np.random.default_rng(n).normal(size=(n, n, n)).astype(dtype)


def _kicks(comm, backend):
    """The momenta that a short step on the base level gives to particles at rest."""
    particles = crossed_waves(16, 0.2, 0.25, np.array([0.03, 0.4, 0.55]))
    particles.momentum[:] = 0
    leapfrog = start(particles, 0.2, comm=comm, mesh={"fft": backend}, refinement={"rule": "none"})
    leapfrog.advance(0.200001)
    return leapfrog.particles


def _exercise(comm, backend):
    transforms = []
    for n, dtype in CASES:
        fft = make_fft(comm, n, backend)
        modes = fft.forward(_field(n, dtype)[fft.real.block])
        transforms.append((fft.mode_block, modes.copy(), fft.real.block, fft.backward(modes)))
    return transforms, _kicks(comm, backend)


@pytest.mark.parametrize(
    ("backend", "ranks"),
    [("builtin", 4), *(pytest.param("pfft", ranks, marks=needs_pfft) for ranks in (1, 2, 3, 4))],
)
def test_transforms_match_numpy_and_forces_match_the_builtin_fft(backend, ranks):
    transforms, shares = zip(*on_ranks(ranks, _exercise, backend), strict=True)
    for case, pieces in zip(CASES, zip(*transforms, strict=True), strict=True):
        field = _field(*case)
        exact, rounding = np.fft.rfftn(field.astype(float)), 10 * np.finfo(field.dtype).eps
        modes, back = np.full_like(exact, np.nan), np.full_like(field, np.nan)
        for mode_block, their_modes, real_block, their_field in pieces:
            assert their_modes.real.dtype == their_field.dtype == field.dtype
            modes[mode_block], back[real_block] = their_modes, their_field
        assert sum(piece[1].size for piece in pieces) == exact.size
        assert np.abs(modes - exact).max() < rounding * np.abs(exact).max()
        assert np.abs(back - field).max() < rounding * np.abs(field).max()
    expected = in_order(_kicks(serial(), "builtin")).momentum
    error = np.abs(in_order(*shares).momentum - expected).max() / np.abs(expected).max()
    assert error < 20 * np.finfo(np.float32).eps


@pytest.mark.parametrize("backend", ["builtin", pytest.param("pfft", marks=needs_pfft)])
def test_a_run_keeps_its_back_end_when_it_resumes(tmp_path, backend):
    file = prepare(tmp_path)
    nova_mpi.run(file, ["output.scale_factors=[0.12, 0.15]", "output.directory=reference"])
    nova_mpi.run(file, ["output.scale_factors=[0.12]", f"mesh.fft={backend}"])
    log = nova("resume", tmp_path / "output", "--set=output.scale_factors=[0.15]", ranks=2).stdout
    assert f"{backend} FFT" in log
    ours, theirs = (
        np.frombuffer(snapshots(tmp_path / name)["snapshot_001.hdf5"]["Velocities"], np.float32)
        for name in ("output", "reference")
    )
    assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()


def test_a_missing_pfft_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pfft.core", None)
    with pytest.raises(
        nova_mpi.InputError, match=r"run.toml: --set mesh.fft: cannot load pfft-python"
    ):
        nova_mpi.run(prepare(tmp_path), ["mesh.fft=pfft"])
