"""One known set of particles, written as other codes write them. No reader's code is used."""

import struct
from dataclasses import dataclass, field

import h5py
import numpy as np

from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.parameters import Parameters

BOX, A, OMEGA_MATTER, OMEGA_LAMBDA, H = 20.0, 0.04, 0.3, 0.7, 0.68
CRITICAL_DENSITY = 2.7754e11
MPC, SUN = 3.08567758e24, 1.98841e33


def parameters_for(path, cosmology=None, **keys):
    table = {"initial_conditions": {"path": path, **keys}, "cosmology": cosmology or {}}
    return Parameters.model_validate(table)


def started(comm, parameters):
    """This rank's particles at the start of a run, and the box."""
    start = open_start(comm, parameters)
    return start.particles(), start.box


@dataclass
class Load:
    """Positions in Mpc/h, peculiar velocities in km/s and masses in Msun/h, in order of type."""

    counts: tuple = (0, 50, 0, 0, 0, 0)
    mass_ratios: dict = field(default_factory=dict)  # by type; None gives each particle its own
    first_id: int = 0

    def __post_init__(self):
        random = np.random.default_rng(3)
        self.type = np.repeat(np.arange(len(self.counts)), self.counts)
        n = len(self.type)
        self.position = random.uniform(0, BOX, (n, 3))
        self.velocity = random.normal(0, 100, (n, 3))
        self.ids = self.first_id + random.permutation(n).astype(np.uint64)
        mass = np.array([self.mass_ratios.get(t, 1) or random.uniform(1, 9) for t in self.type])
        self.mass = mass * OMEGA_MATTER * CRITICAL_DENSITY * BOX**3 / mass.sum()

    def table(self, unit):
        """Gadget's mass table."""
        return [
            self.mass[self.type == t][0] / unit if count and self.mass_ratios.get(t, 1) else 0.0
            for t, count in enumerate(self.counts)
        ]

    def pieces(self, count):
        """The rows of each piece, and their counts by type."""
        for rows in np.array_split(np.arange(len(self.type)), count):
            yield rows, np.bincount(self.type[rows], minlength=len(self.counts))

    def assert_equals(self, particles, box):
        assert box.particle_count == len(self.ids)
        found = (box.size, box.a, box.cosmology.omega_matter, box.cosmology.omega_lambda)
        expected = (BOX, A, OMEGA_MATTER, OMEGA_LAMBDA, H)
        np.testing.assert_allclose((*found, box.cosmology.h), expected, rtol=1e-5)
        particles, order = particles.select(np.argsort(particles.ids)), np.argsort(self.ids)
        position, velocity, mass = physical(particles, box)
        np.testing.assert_array_equal(particles.ids, self.ids[order])
        assert separation(position, self.position[order], BOX) < 1e-5
        np.testing.assert_allclose(velocity, self.velocity[order], rtol=1e-5)
        np.testing.assert_allclose(mass, self.mass[order], rtol=1e-5)


def physical(particles, box):
    """Mpc/h, peculiar km/s and Msun/h."""
    ratio = np.ones(particles.size) if particles.equal_masses else particles.mass[:, 0]
    velocity = particles.momentum.astype(float) * 100 * box.size / box.a
    return particles.position / 2**32 * box.size, velocity, ratio * box.particle_mass


def separation(one, other, size):
    """The largest difference of a coordinate, across the periodic boundary."""
    return np.abs((one - other + size / 2) % size - size / 2).max()


def _gadget_units(length):
    return {
        "UnitLength_in_cm": length * MPC,
        "UnitMass_in_g": 1e10 * SUN,
        "UnitVelocity_in_cm_per_s": 1e5,
    }


_COSMOLOGY = {"Omega0": OMEGA_MATTER, "OmegaLambda": OMEGA_LAMBDA, "HubbleParam": H}
_SWIFT_UNITS = {
    "Unit length in cgs (U_L)": [MPC],
    "Unit mass in cgs (U_M)": [1e10 * SUN],
    "Unit time in cgs (U_t)": [MPC / 1e5],
}
_SWIFT_COSMOLOGY = {"Omega_cdm": [0.25], "Omega_b": [0.05], "Omega_lambda": [0.7], "h": [H]}
# The units of length [Mpc/h], mass [Msun/h] and velocity [km/s], and each group's attributes.
DIALECTS = {
    "gadget2": (1e-3, 1e10, A**0.5, {"Header": _COSMOLOGY}),
    "gadget3": (1, 1e10, A**0.5, {"Header": _COSMOLOGY, "Units": _gadget_units(1)}),
    "gadget4": (1, 1e10, A**0.5, {"Parameters": _COSMOLOGY | _gadget_units(1) | {"Hubble": 100}}),
    "gadget4 without h": (
        *(H, 1e10 * H, A**0.5),
        {"Parameters": _COSMOLOGY | _gadget_units(1) | {"HubbleParam": 1, "Hubble": 100 * H}},
    ),
    "monofonic": (1, 1e10, A**0.5, {"Header": {k: [v] for k, v in _COSMOLOGY.items()}}),
    "swift": (
        *(H, 1e10 * H, 1),
        {
            "Header": {"Time": [1.4e-4], "Scale-factor": [A], "BoxSize": [BOX / H] * 3},
            "Units": _SWIFT_UNITS,
            "Cosmology": _SWIFT_COSMOLOGY | {"Omega_m": [OMEGA_MATTER]},
        },
    ),
    "music swift": (
        *(H, 1e10 * H, 1),
        {
            "Header": _COSMOLOGY | {"Scale-factor": 1 / A - 1},
            "Units": _SWIFT_UNITS,
            "Cosmology": _SWIFT_COSMOLOGY,
        },
    ),
    "gizmo": (
        *(1e-3, 1e10, A**0.5),
        {
            "Header": {
                "Omega_Matter": OMEGA_MATTER,
                "Omega_Lambda": OMEGA_LAMBDA,
                "HubbleParam": H,
                "UnitLength_In_CGS": 1e-3 * MPC / H,
                "UnitMass_In_CGS": 1e10 * SUN / H,
                "UnitVelocity_In_CGS": 1e5,
            }
        },
    ),
}


def write_hdf5(stem, load, dialect="gadget2", pieces=1):
    """Returns the first piece. `dialect` is a name, or a row like those of `DIALECTS`."""
    length, mass, velocity, groups = DIALECTS[dialect] if isinstance(dialect, str) else dialect
    paths = [stem.with_suffix(f".{i}.hdf5" if pieces > 1 else ".hdf5") for i in range(pieces)]
    for path, (rows, counts) in zip(paths, load.pieces(pieces), strict=True):
        with h5py.File(path, "w") as file:
            file.create_group("Header").attrs.update(
                NumPart_ThisFile=counts,
                NumPart_Total=load.counts,
                MassTable=load.table(mass),
                Time=A,
                Redshift=1 / A - 1,
                BoxSize=BOX / length,
                NumFilesPerSnapshot=pieces,
            )
            for name, attributes in groups.items():
                file.require_group(name).attrs.update(attributes)
            for kind in counts.nonzero()[0]:
                group, mine = file.create_group(f"PartType{kind}"), rows[load.type[rows] == kind]
                group["Coordinates"] = load.position[mine] / length
                group["Velocities"] = (load.velocity[mine] / velocity).astype("f4")
                group["ParticleIDs"] = load.ids[mine]
                if not load.table(mass)[kind]:
                    group["Masses"] = load.mass[mine] / mass
    return paths[0]


def _record(order, data):
    marker = struct.pack(f"{order}I", len(data))
    return marker + data + marker


def write_binary(stem, load, format=1, order="<", real=4, ids=4, pieces=1, length=1e-3, gadget=2):
    """Returns the first piece."""
    paths = [stem.with_suffix(f".{i}" if pieces > 1 else "") for i in range(pieces)]
    table, times, types = load.table(1e10), (A, 1 / A - 1), len(load.counts)
    for path, (rows, counts) in zip(paths, load.pieces(pieces), strict=True):
        if gadget == 2:
            values = (*counts, *table, *times, 0, 0, *load.counts, 0, pieces, BOX / length)
            header = struct.pack(f"{order}6i8d2i6I2i4d96x", *values, *_COSMOLOGY.values())
        else:
            values = (*counts, *load.counts, *table, *times, BOX / length, pieces)
            header = struct.pack(f"{order}{2 * types}q{types + 3}di20x", *values)
        listed = rows[np.take(table, load.type[rows]) == 0]
        blocks = {
            "HEAD": np.frombuffer(header, "u1"),
            "POS ": (load.position[rows] / length).astype(f"{order}f{real}"),
            "VEL ": (load.velocity[rows] / A**0.5).astype(f"{order}f{real}"),
            "ID  ": load.ids[rows].astype(f"{order}u{ids}"),
            "POT ": np.ones(len(rows) if format == 2 else 0, "f4"),
            "MASS": (load.mass[listed] / 1e10).astype(f"{order}f{real}"),
            "U   ": np.ones(counts[0], "f4"),
        }
        with path.open("wb") as file:
            for label, block in blocks.items():
                if block.size and format == 2:
                    size = struct.pack(f"{order}I", block.nbytes + 8)
                    file.write(_record(order, label.encode() + size))
                if block.size:
                    file.write(_record(order, block.tobytes()))
    return paths[0]


def write_grafic(directory, side, fields, corner=(0, 0, 0), order="<"):
    """`fields` are indexed by x, y, z. The box has `side` cells; the patch starts at `corner`."""
    directory.mkdir(exist_ok=True)
    cell = BOX / H / side
    for name, values in fields.items():
        numbers = (cell, *(cell * c for c in corner), A, OMEGA_MATTER, OMEGA_LAMBDA, 100 * H)
        header = struct.pack(f"{order}3i8f", *values.shape, *numbers)
        values = values.astype(order + ("f4" if values.dtype.kind != "i" else values.dtype.str[1:]))
        records = [header, *(plane.tobytes() for plane in values.T)]
        (directory / name).write_bytes(b"".join(_record(order, data) for data in records))
    return directory


def flow(position):
    """A smooth velocity field in km/s, which tells where a particle was read from."""
    return 50 * np.sin(2 * np.pi * position / BOX + [0, 1, 2])[..., [1, 2, 0]]


def write_grafic_flow(directory, side, cells=None, corner=(0, 0, 0), order="<", **more):
    """Particles that sit at the cells' centres and move with `flow`."""
    indices = np.moveaxis(np.indices(cells or (side,) * 3), 0, -1)
    velocity = flow((indices + corner + 0.5) * BOX / side)
    fields = {f"ic_velc{axis}": velocity[..., i] for i, axis in enumerate("xyz")}
    fields |= {f"ic_posc{axis}": 0 * velocity[..., 0] for axis in "xyz"}
    return write_grafic(directory, side, fields | more, corner, order)
