"""Collectives, cuts and the FFT under real mpirun, with uneven and empty ranks."""

import numpy as np
import pytest
from support import on_ranks

from nova_mpi.core.errors import InputError
from nova_mpi.domain.cuts import balanced_cuts
from nova_mpi.domain.hilbert import KEY_LEVELS, hilbert_keys
from nova_mpi.parallel import comm as comm_module
from nova_mpi.parallel.comm import serial
from nova_mpi.parallel.fft import PencilFFT


@pytest.mark.parametrize("level", [1, 2, 3, 5])
def test_hilbert_curve_visits_every_cell_once_through_faces(level):
    cells = np.indices((2**level,) * 3).reshape(3, -1).T
    keys = hilbert_keys(np.ascontiguousarray(cells << (32 - level), np.uint32))
    places = keys >> 3 * (KEY_LEVELS - level)
    assert np.array_equal(np.sort(places), np.arange(8**level))
    assert np.all(np.abs(np.diff(cells[np.argsort(places)], axis=0)).sum(axis=1) == 1)


def _rows(rank):
    return np.random.default_rng(rank).integers(0, 1 << 60, [700, 0, 5, 90][rank])


def _communicate(comm):
    comm_module.MAX_MESSAGE_BYTES = 100  # splits messages, even inside a row
    rows = _rows(comm.rank)
    (received,) = comm.route(rows % 3, rows)
    try:
        with comm.agree():
            if comm.rank == 2:
                raise InputError("seen by one rank")
    except InputError as error:
        return received, balanced_cuts(comm, rows, rows % 7), str(error)


def test_routing_cuts_and_errors_with_uneven_ranks():
    received, cuts, errors = zip(*on_ranks(4, _communicate), strict=True)
    rows = np.concatenate([_rows(rank) for rank in range(4)])
    for rank in range(4):
        assert np.array_equal(received[rank], rows[rows % 3 == rank])
    cost = np.bincount(np.searchsorted(cuts[0], rows, "right") - 1, rows % 7)
    assert np.abs(cost - cost.mean()).max() <= 7
    assert set(errors) == {"seen by one rank"}


def _field(n):
    return np.random.default_rng(1).normal(size=(n, n, n)).astype(np.float32)


def _transform(comm, sizes):
    results = []
    for n in sizes:
        fft = PencilFFT(comm, n)
        modes = fft.forward(_field(n)[fft.real.block])
        results.append((fft.mode_block, modes.copy(), fft.real.block, fft.backward(modes)))
    return results


@pytest.mark.parametrize("ranks", [3, 6])
def test_fft_matches_numpy_and_has_the_same_bits_on_any_ranks(ranks):
    sizes = (4, 15, 32)
    pieces = on_ranks(ranks, _transform, sizes)
    for i, (_, modes, _, field) in enumerate(_transform(serial(), sizes)):
        assert np.allclose(modes, np.fft.rfftn(_field(sizes[i])), atol=1e-3)
        assert np.allclose(field, _field(sizes[i]), atol=1e-5)
        assert sum(piece[i][1].size for piece in pieces) == modes.size
        for mode_block, their_modes, real_block, their_field in (piece[i] for piece in pieces):
            assert np.array_equal(their_modes, modes[mode_block])
            assert np.array_equal(their_field, field[real_block])
