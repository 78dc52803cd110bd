"""Small Gaussian starts from a made-up spectrum, and what direct sums make of their particles."""

import numpy as np
from particle_files import started
from support import on_ranks

from nova_mpi.parallel.comm import serial
from nova_mpi.parameters import Parameters

A, SIZE = 0.02, 400.0


def power_at_z0(k):
    return 3e6 * k / (1 + (k / 0.03) ** 2) ** 1.7 * (1 + 0.05 * np.sin(100 * k) / (1 + 99 * k**2))


def write_table(path):
    k = np.geomspace(1e-4, 100, 900)
    np.savetxt(path, np.c_[k, power_at_z0(k)])
    return path


def gaussian(table, n, cosmology=None, zoom=None, **keys):
    start = {"kind": "gaussian", "particles_per_side": n, "box_size": SIZE, "power_spectrum": table}
    background = {"omega_matter": 0.3, "h": 0.7} | (cosmology or {})
    sections = {"cosmology": background, "initial_conditions": start | keys, "zoom": zoom or {}}
    return Parameters.model_validate(sections)


def fourier_sum(position, reach):
    """δ_k as a direct sum over fixed-point positions, for the modes 0 < |m| < `reach`. Also |m|."""
    m = np.arange(1 - reach, reach)
    x, y, z = (np.exp(-2j * np.pi * np.outer(m, along / 2**32)) for along in position.T)
    modes = np.array([(row * y) @ z.T for row in x]) / len(position)
    length = np.sqrt(sum(axis**2 for axis in np.ix_(m, m, m)))
    inside = (length > 0) & (length < reach)
    return modes[inside], length[inside]


def density_modes(parameters, reach):
    return fourier_sum(started(serial(), parameters)[0].position, reach)


def _generate(comm, cases):
    return [started(comm, parameters)[0] for parameters in cases]


def assert_same_bits(ranks, cases):
    shared = zip(*on_ranks(ranks, _generate, cases), strict=True)
    for whole, shares in zip(_generate(serial(), cases), shared, strict=True):
        order = np.argsort(np.concatenate([share.ids for share in shares]))
        in_order = whole.select(np.argsort(whole.ids))
        for column, parts in zip(in_order, zip(*shares, strict=True), strict=True):
            assert np.concatenate(parts)[order].tobytes() == column.tobytes()
