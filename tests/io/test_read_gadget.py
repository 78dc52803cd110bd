"""Gadget HDF5 and binary files: every writer's conventions, and every way of being broken."""

import struct

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particle_files import (
    BOX,
    DIALECTS,
    A,
    H,
    Load,
    parameters_for,
    write_binary,
    write_hdf5,
)
from support import on_ranks

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import Particles
from nova_mpi.io import reading
from nova_mpi.io.reading import read_particles

ZOOM = {"counts": (0, 30, 9, 5, 0, 3), "mass_ratios": {2: 8, 3: None, 5: None}}
COSMOLOGY = {"omega_matter": 0.3, "h": H}
WRITERS = pytest.mark.parametrize("write", [write_hdf5, write_binary])


def read(path, cosmology=None, **keys):
    return read_particles(None, path, parameters_for(path, cosmology, **keys))


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(("keys", "pieces"), [({}, 1), (ZOOM, 3)])
def test_each_hdf5_dialect(tmp_path, dialect, keys, pieces):
    load = Load(**keys)
    load.assert_equals(*read(write_hdf5(tmp_path / "ics", load, dialect, pieces)))


@given(
    format=st.sampled_from([1, 2]),
    order=st.sampled_from("<>"),
    real=st.sampled_from([4, 8]),
    ids=st.sampled_from([4, 8]),
    pieces=st.integers(1, 7),
    length=st.sampled_from([1, 1e-3]),
    counts=st.tuples(st.integers(0, 4), st.integers(1, 9), *[st.integers(0, 3)] * 4),
    ratios=st.dictionaries(st.integers(0, 5), st.sampled_from([None, 8])),
)
def test_any_binary_layout(tmp_path_factory, counts, ratios, **layout):
    load = Load(counts, ratios, first_id=2**31 if layout["ids"] == 4 else 2**60)
    path = write_binary(tmp_path_factory.mktemp("binary") / "ics", load, **layout)
    load.assert_equals(*read(path, gas_as_collisionless=True))


@pytest.mark.parametrize("counts", [(0, 20), (0, 20, 4, 0, 0, 0)])
def test_gadget_4_binary_needs_the_cosmology(tmp_path, counts):
    load = Load(counts)
    path = write_binary(tmp_path / "ics", load, gadget=4)
    with pytest.raises(InputError, match=r"cosmology\.omega_matter, cosmology\.h: missing"):
        read(path)
    load.assert_equals(*read(path, COSMOLOGY))


@pytest.mark.parametrize(
    ("write", "name"),
    [(write_hdf5, name) for name in ("ics", "ics.hdf5", "ics.2.hdf5", ".")]
    + [(write_binary, name) for name in ("ics", "ics.1", ".")],
)
def test_pieces_go_by_any_of_their_names(tmp_path, write, name):
    write(tmp_path / "ics", load := Load(), pieces=3)
    load.assert_equals(*read(tmp_path / name))


@WRITERS
def test_small_chunks_change_nothing(tmp_path, monkeypatch, write):
    monkeypatch.setattr(reading, "CHUNK", 4)
    load = Load(**ZOOM)
    load.assert_equals(*read(write(tmp_path / "ics", load, pieces=2)))


def test_positions_on_the_edge_and_outside_wrap(tmp_path):
    load = Load()
    load.position[:3] = [[BOX, 0, -BOX], [-1e-12, 1.25 * BOX, -0.25 * BOX], [3 * BOX, 0, 0]]
    particles, _ = read(write_hdf5(tmp_path / "ics", load, "gadget3"))
    assert particles.position[:3].tolist() == [[0, 0, 0], [0, 2**30, 3 * 2**30], [0, 0, 0]]


def test_positions_in_another_unit_than_the_box_draw_a_warning(tmp_path, warnings_logged):
    load = Load()
    load.position *= 1000
    read(write_hdf5(tmp_path / "ics", load))
    assert "in the same unit" in warnings_logged[0]


def test_lengths_without_h_need_the_velocity_convention(tmp_path):
    dialect = (H, 1e10 * H, 1, DIALECTS["gadget2"][3])
    path = write_hdf5(tmp_path / "ics", load := Load(), dialect)
    with pytest.raises(InputError, match=r"is in Mpc, .* initial_conditions\.velocity_convention"):
        read(path)
    load.assert_equals(*read(path, velocity_convention="peculiar"))


def test_gadget_conventions_under_swift_units_are_not_guessed(tmp_path):
    dialect = (1, 1e10, A**0.5, DIALECTS["music swift"][3])
    path = write_hdf5(tmp_path / "ics", load := Load(), dialect)
    with pytest.raises(InputError, match='length_unit = "Mpc/h"'):
        read(path)
    load.assert_equals(*read(path, length_unit="Mpc/h", velocity_convention="gadget"))


def test_masses_that_do_not_give_omega_name_the_key(tmp_path):
    path = write_hdf5(tmp_path / "ics", load := Load(), (1, 1, A**0.5, DIALECTS["gadget2"][3]))
    with pytest.raises(InputError, match=r"gives Ωm = .* mass_unit"):
        read(path)
    load.assert_equals(*read(path, mass_unit=1.0))


@pytest.mark.parametrize(
    ("section", "key", "right", "wrong"),
    [
        ("cosmology", "omega_matter", 0.3, 0.31),
        ("cosmology", "omega_lambda", 0.7, 0.0),
        ("cosmology", "h", H, 0.7),
        ("initial_conditions", "box_size", BOX, 1000 * BOX),
        ("initial_conditions", "a_start", A, 0.02),
        ("initial_conditions", "length_unit", "Mpc/h", "kpc/h"),
    ],
)
def test_parameters_may_repeat_the_header_but_not_contradict_it(
    tmp_path, section, key, right, wrong
):
    def read_with(value):
        return read(path, {key: value}) if section == "cosmology" else read(path, **{key: value})

    path = write_hdf5(tmp_path / "ics", load := Load(), "gadget3")
    load.assert_equals(*read_with(right))
    with pytest.raises(InputError, match=rf"{section}\.{key}: .* contradicts"):
        read_with(wrong)


@WRITERS
def test_gas_is_refused_unless_asked_for(tmp_path, write):
    path = write(tmp_path / "ics", load := Load((20, 20, 0, 0, 0, 0), {1: 5}), pieces=2)
    with pytest.raises(InputError, match=r"20 gas particles.*gas_as_collisionless"):
        read(path)
    load.assert_equals(*read(path, gas_as_collisionless=True))


@WRITERS
@pytest.mark.parametrize("name", ["position", "velocity", "mass"])
def test_nan_is_located(tmp_path, write, name):
    load = Load(**ZOOM)
    getattr(load, name)[41] = np.nan
    with pytest.raises(InputError, match=f"particle 2 of type 3 has the {name} .*NaN"):
        read(write(tmp_path / "ics", load))


@WRITERS
def test_missing_and_foreign_pieces(tmp_path, write):
    path = write(tmp_path / "ics", Load(), pieces=3)
    second = path.with_name(path.name.replace("0", "1"))
    second.unlink()
    with pytest.raises(InputError, match=f"{second.name}: this piece is missing"):
        read(path)
    write(tmp_path / "other", Load((0, 9, 0, 0, 0, 0)), pieces=3).rename(second)
    with pytest.raises(
        InputError, match="total for type 1 is 50 particles, but the pieces hold 36"
    ):
        read(path)


@pytest.mark.parametrize("format", [1, 2])
def test_a_binary_cut_at_any_byte_is_refused(tmp_path, format):
    path = write_binary(tmp_path / "ics", Load((0, 3, 2, 0, 0, 0), {2: None}), format)
    data = path.read_bytes()
    for size in range(4, len(data)):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="truncated"):
            read_particles(None, path)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_truncated_hdf5_piece_is_refused(tmp_path, share):
    first, last = write_hdf5(tmp_path / "ics", Load(), pieces=2), tmp_path / "ics.1.hdf5"
    last.write_bytes(last.read_bytes()[: int(share * last.stat().st_size)])
    with pytest.raises(InputError, match=r"ics\.1\.hdf5: .*truncated"):
        read(first)


def test_counts_that_disagree_with_the_data(tmp_path):
    binary, hdf5 = write_binary(tmp_path / "a", Load()), write_hdf5(tmp_path / "b", Load())
    with binary.open("r+b") as file:
        file.seek(8)
        file.write(struct.pack("<i", 49))
    with h5py.File(hdf5, "r+") as file:
        file["Header"].attrs["NumPart_ThisFile"] = [0, 49, 0, 0, 0, 0]
    for path in (binary, hdf5):
        with pytest.raises(InputError, match="49 particles"):
            read(path)


def test_a_damaged_header_byte_gives_particles_or_a_message(tmp_path):
    path = write_binary(tmp_path / "ics", Load((0, 3, 2, 0, 0, 0), {2: None}))
    data, refused = path.read_bytes(), 0
    for offset in range(170):
        for byte in (0x00, 0x7F, 0xFF):
            path.write_bytes(data[:offset] + bytes([byte]) + data[offset + 1 :])
            try:
                assert np.isfinite(read_particles(None, path)[0].momentum).all()
            except InputError:
                refused += 1
    assert refused > 100


@pytest.mark.parametrize(("data", "cause"), [(b"", "empty"), (b"1 2 3\n" * 99, "unknown format")])
def test_other_files(tmp_path, data, cause):
    (tmp_path / "ics").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "ics")


def _read_each(comm, paths):
    reading.CHUNK = 1
    results = []
    for path in paths:
        try:
            results.append(read_particles(comm, path))
        except InputError as error:
            results.append(str(error))
    return results


def test_ranks_read_their_shares_and_fail_together(tmp_path):
    twins, nan = Load(), Load()
    twins.ids[-1] = twins.ids[0]
    nan.velocity[-1] = np.nan
    good = [
        write_hdf5(tmp_path / "a", Load(**ZOOM), pieces=2),
        write_binary(tmp_path / "b", Load(**ZOOM), pieces=4),
        write_binary(tmp_path / "fewer_than_ranks", Load((0, 2, 0, 0, 0, 0), {1: None})),
    ]
    bad = {
        write_hdf5(tmp_path / "twins", twins): f"duplicate particle IDs: {twins.ids[0]} occurs",
        write_hdf5(tmp_path / "nan", nan): "particle 49 of type 1 has the velocity [NaN",
    }
    results = zip(*on_ranks(3, _read_each, [*good, *bad]), strict=True)
    for path, shares in zip([*good, *bad], results, strict=True):
        if path in bad:
            assert all(bad[path] in message for message in shares)
            continue
        whole, box = read_particles(None, path)
        assert all(b == box and p.size <= whole.size // 3 + 1 for p, b in shares)
        for i in range(len(Particles._fields)):
            np.testing.assert_array_equal(np.concatenate([p[i] for p, _ in shares]), whole[i])
