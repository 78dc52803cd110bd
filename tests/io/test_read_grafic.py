"""GRAFIC boxes and zooms."""

import numpy as np
import pytest
from particle_files import (
    BOX,
    CRITICAL_DENSITY,
    A,
    flow,
    parameters_for,
    physical,
    separation,
    started,
    write_grafic,
    write_grafic_flow,
)
from support import nova

from nova_mpi import load_snapshot
from nova_mpi.core.errors import InputError
from nova_mpi.io import reading
from nova_mpi.parallel.comm import serial

BOX_MASS = 0.3 * CRITICAL_DENSITY * BOX**3


def read(path, *patches, **keys):
    return started(serial(), parameters_for(path, zoom_levels=list(patches), **keys))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("integer", ["i4", "i8"])
def test_a_box_with_its_own_ids_and_masses(tmp_path, monkeypatch, order, integer):
    monkeypatch.setattr(reading, "CHUNK", 25)
    ids = np.arange(6**3, dtype=integer).reshape(6, 6, 6)
    write_grafic_flow(tmp_path, 6, order=order, ic_particle_ids=ids, ic_massc=1.0 + ids)
    particles, box = read(tmp_path / "ic_velcx")
    position, velocity, mass = physical(particles, box)
    sites = np.transpose(np.unravel_index(particles.ids.astype(int), ids.shape))
    assert (box.size, box.a, box.cosmology.h, box.particle_count) == (BOX, A, 0.68, 216)
    assert separation(position, (sites + 0.5) * BOX / 6, BOX) < 1e-7
    np.testing.assert_allclose(velocity, flow(position), atol=1e-4)
    np.testing.assert_allclose(mass, BOX_MASS * (1 + particles.ids) / (1 + ids).sum(), rtol=1e-4)


def test_without_displacements_they_follow_from_the_velocities(tmp_path):
    speeds = {"ic_velcx": 30.0, "ic_velcy": -60.0, "ic_velcz": 0.0}
    write_grafic(tmp_path, 1, {name: np.full((1, 1, 1), v) for name, v in speeds.items()})
    position, _, _ = physical(*read(tmp_path))
    hubble = 100 * np.sqrt(0.3 / A**3 + 0.7)  # and f = 1 this early
    np.testing.assert_allclose(position[0] - BOX / 2, np.array([30, -60, 0]) / A / hubble, 2e-4)


def write_zoom(directory):
    """Levels of 4, 8 and 16 cells a side. The patches straddle the boundary along x."""
    mask = np.ones((4, 4, 4))
    mask[0, 1, 1] = 0
    return [
        write_grafic_flow(directory / "level_002", 4, ic_refmap=mask),
        write_grafic_flow(directory / "level_003", 8, (4, 5, 6), (6, 2, 0)),
        write_grafic_flow(directory / "level_004", 16, (4, 2, 2), (14, 6, 2)),
    ]


def test_a_zoom_fills_the_box_exactly_once(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 11)
    position, velocity, mass = physical(*read(*write_zoom(tmp_path)))
    width = np.rint(16 * np.cbrt(mass / BOX_MASS)).astype(int)  # in the finest cells
    # 2 × 2 × 3 base cells lie wholly in the first patch. The buffer fills the gap in the mask.
    assert [(width == w).sum() for w in (4, 2, 1)] == [64 - 12, 8 * 12 - 2, 16]
    covered = np.zeros((16, 16, 16), int)
    for centre, w in zip(position * 16 / BOX, width, strict=True):
        x, y, z = np.rint(centre - w / 2).astype(int)
        covered[x : x + w, y : y + w, z : z + w] += 1
    assert (covered == 1).all()
    np.testing.assert_allclose(mass, BOX_MASS * (width / 16) ** 3, rtol=1e-4)
    np.testing.assert_allclose(velocity, flow(position), atol=1e-4)


@pytest.mark.parametrize("centre", [8, 0], ids=["inside", "across the boundary"])
@pytest.mark.parametrize(
    ("padding", "sides"), [(None, (8, 6)), ([0, 0], (4, 4)), ([2, 1], (10, 6)), ([1, 3], (8, 8))]
)
def test_buffers_surround_the_mask(tmp_path, centre, padding, sides):
    """`sides` are of the cubes of split cells. A buffer reaches only cells that exist by then."""
    levels = []
    for side, cells, masked in ((16, 16, 2), (32, 24, 4), (64, 20, 8)):
        corner = (centre * side // 16 - cells // 2) * (side > 16)
        inside = (corner + np.arange(cells) - centre * side // 16 + masked // 2) % side < masked
        mask = 1.0 * (inside & inside[:, None] & inside[:, None, None])
        place = (cells,) * 3, (corner,) * 3
        levels.append(write_grafic_flow(tmp_path / str(side), side, *place, ic_refmap=mask))
    mass = physical(*read(*levels, zoom_padding=padding))[2]
    coarse, fine = np.power(sides, 3)
    counts = np.unique(mass, return_counts=True)[1]
    assert counts.tolist() == [
        count for count in (8 * fine, 8 * coarse - fine, 16**3 - coarse) if count
    ]


def test_a_zoom_runs_from_a_namelist(tmp_path):
    levels = write_zoom(tmp_path)
    (tmp_path / "zoom.nml").write_text(
        "&RUN_PARAMS cosmo=T pic=T poisson=T /\n&AMR_PARAMS levelmin=2 levelmax=6 /\n"
        "&INIT_PARAMS filetype='grafic' initfile='level_002','level_003','level_004' /\n"
        "&REFINE_PARAMS m_refine=4*8. /\n&OUTPUT_PARAMS aend=0.05 /\n"
    )
    nova("run", tmp_path / "zoom.nml", "--set", "output.summary=false", ranks=2)
    start, box = read(*levels)
    end = load_snapshot(tmp_path / "output" / "snapshot_000.hdf5")
    np.testing.assert_allclose(end.mass, physical(start, box)[2][np.argsort(start.ids)], rtol=1e-6)
    assert end.box.a == 0.05
    assert end.level[end.mass.argmin()] > 2


def test_levels_that_do_not_nest(tmp_path):
    base, middle, finest = write_zoom(tmp_path)
    with pytest.raises(InputError, match="it holds the GRAFIC levels level_002, level_003"):
        read(tmp_path)
    with pytest.raises(InputError, match="a zoom patch, not a periodic box"):
        read(middle)
    with pytest.raises(InputError, match="not half those of"):
        read(base, finest)
    with pytest.raises(InputError, match="refines no cell"):
        read(base, middle, write_grafic_flow(tmp_path / "astray", 16, (2, 2, 2), (6, 0, 0)))
    with pytest.raises(InputError, match="do not lie on those of the whole box"):
        read(base, write_grafic_flow(tmp_path / "shifted", 8, (2, 2, 2), (0.5, 0, 0)))


@pytest.mark.parametrize("name", ["ic_velcz", "ic_poscy"])
def test_broken_files(tmp_path, name):
    path = write_grafic_flow(tmp_path, 4) / name
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match=f"{name}: the file is truncated"):
        read(tmp_path)
    path.unlink()
    with pytest.raises(InputError, match=f"{name}: this file of the GRAFIC set is missing"):
        read(tmp_path)
    write_grafic(tmp_path, 2, {name: np.zeros((2, 2, 2))})
    with pytest.raises(InputError, match=f"{name}: .* do not belong together"):
        read(tmp_path)
    write_grafic(tmp_path, 4, {name: np.full((4, 4, 4), np.nan)})
    with pytest.raises(InputError, match="NaN"):
        read(tmp_path)


def test_units_cannot_be_overruled(tmp_path):
    with pytest.raises(InputError, match="length_unit: leave it out"):
        read(write_grafic_flow(tmp_path, 2), length_unit="Mpc")
