"""A run of about a second that still refines, and ways to look at its output."""

import csv
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import psutil
from support import ENVIRONMENT, TIMEOUT, launcher

SIDE = 16
A_START = 0.1
PARAMETERS = f"""
[initial_conditions]
kind = "file"
path = "start.hdf5"

[mesh]
base_level = 4
max_level = 7

[refinement]
rule = "standard"
min_particles = 6

[output]
scale_factors = [{A_START}, 0.3, 0.6]
summary = false
"""


def prepare(directory):
    """Three crossed waves in an Einstein–de Sitter box, which collapse at a = 0.25."""
    from nova_mpi.core.cosmology import Cosmology
    from nova_mpi.core.particles import Box, Particles, to_fixed_point
    from nova_mpi.io.snapshot import write_snapshot
    from nova_mpi.parallel.comm import serial

    q = (np.indices((SIDE,) * 3).reshape(3, -1).T + 0.5) / SIDE
    shift = -A_START / 0.25 * np.sin(2 * np.pi * (q - [0.03, 0.4, 0.55])) / (2 * np.pi)
    shift += np.random.default_rng(0).normal(0, 1e-3, q.shape)
    particles = Particles.create(to_fixed_point(q + shift), A_START**0.5 * shift, range(len(q)))
    cosmology = Cosmology(1.0, 0.0, 0.7)
    box = Box(cosmology, 10.0, A_START, len(q), cosmology.mean_density * 10.0**3 / len(q))
    write_snapshot(serial(), directory / "start.hdf5", particles, box)
    (directory / "run.toml").write_text(PARAMETERS)
    return directory / "run.toml"


def snapshots(directory):
    """The scale factor and the bytes of each field, by file name."""
    found = {}
    for path in sorted(directory.glob("snapshot_*")):
        with h5py.File(path) as file:
            fields = {name: data[:].tobytes() for name, data in file["PartType1"].items()}
            found[path.name] = {"a": file["Header"].attrs["Time"]} | fields
    return found


def steps(directory):
    with (directory / "steps.csv").open() as file:
        return list(csv.DictReader(file))


def assert_same_run(directory, reference):
    """The same snapshots bit for bit, and the same steps, each once."""
    ours, theirs = snapshots(directory), snapshots(reference)
    assert list(ours) == list(theirs) != []
    assert [name for name in ours if ours[name] != theirs[name]] == []
    ours, theirs = steps(directory), steps(reference)
    for column in ("step", "a", "max_level", "cells"):
        assert [row[column] for row in ours] == [row[column] for row in theirs]
    # The energies are sums in single precision. They are only reported, and feed back nowhere.
    errors = ([float(row["energy_error"]) for row in rows] for rows in (ours, theirs))
    np.testing.assert_allclose(*errors, rtol=0, atol=1e-6)


def wait_until(condition, seconds=TIMEOUT):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


@contextmanager
def in_background(*arguments, ranks=None, env=None, stdout=None):
    """A running `nova-mpi ARGUMENTS`, which ends with the block."""
    command = [*launcher(ranks), sys.executable, "-m", "nova_mpi", *map(str, arguments)]
    job = psutil.Popen(
        command, env=ENVIRONMENT | (env or {}), stdin=subprocess.DEVNULL, stdout=stdout
    )
    try:
        yield job
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in (*job.children(recursive=True), job):
                process.kill()
