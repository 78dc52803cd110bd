"""Analysis within the memory that there is."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from cold_run import command
from mock_halos import Mock, field

from nova_mpi import InputError
from nova_mpi.halos.memory import Spare
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import serial
from nova_mpi.statistics import maps, memory, power
from nova_mpi.statistics.runs import Run


@pytest.mark.parametrize(
    ("arguments", "free", "message"),
    [
        ("halos mock.hdf5", 1e5, "mock.hdf5: reading 13,824 particles"),
        ("halos mock.hdf5", 1e7, "mock.hdf5: finding the halos"),
        ("power mock.hdf5 --mesh 32768", 1e12, "on a 32768³ mesh"),
        ("plot density mock.hdf5 --no-circles --pixels 16", 1e6, "and 13,824 particles"),
        ("plot particles mock.hdf5 --pixels 8192", 1e9, "8192² pixels"),
        ("plot refinement mock.hdf5 --pixels 8192", 1e9, "8192² pixels"),
    ],
)
def test_what_cannot_fit_is_refused(arguments, free, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock = field()
    particles = mock.particles()
    write_snapshot(
        serial(), tmp_path / "mock.hdf5", particles._replace(level=particles.level + 4), mock.box
    )
    monkeypatch.setattr(memory, "spare_memory", lambda _: Spare(free, 1, np.inf))
    with pytest.raises(InputError, match=f"{message} needs about .*B of memory, but"):
        command(*arguments.split())


@pytest.mark.parametrize(
    ("module", "task"),
    [
        (power, lambda *given: power.power_spectrum(*given, 96)),
        (maps, lambda *given: maps.density_map(*given, maps.View(pixels=64))),
        (maps, lambda *given: maps.particle_map(*given, maps.View(pixels=1000))),
    ],
)
def test_estimates_are_near_the_peak(module, task, monkeypatch):
    mock, asked = Mock(40**3), []
    given = serial(), mock.particles(), mock.box
    task(*given)  # loads the kernels
    monkeypatch.setattr(module, "require_room", lambda _, __, *a, **k: asked.append(sum(a[:2])))
    tracemalloc.start()
    task(*given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 < asked[0] / peak < 1.4


@pytest.mark.parametrize("spread", [0, 0.3])
def test_a_runs_own_particles_give_the_catalogue_of_their_snapshot(spread, tmp_path):
    mock = field(a=0.37)
    particles, box = mock.particles(), replace(mock.box, size=20.0 + 1 / 3e3)
    if spread:
        mass = mock.rng.uniform(1 - spread, 1 + spread, (particles.size, 1))
        particles = particles._replace(mass=mass.astype(np.float32))
    path = write_snapshot(serial(), tmp_path / "snapshot.hdf5", particles, box)
    held, before = Run(path), particles.momentum.copy()
    held.use_particles(particles, box)
    assert held.contents[0].position is particles.position
    assert held.catalogue.halos.tobytes() == Run(path).catalogue.halos.tobytes()
    assert np.array_equal(particles.momentum, before)
