"""Writing snapshots: Gadget HDF5, laid out so that yt and pynbody both read it unaided.

Particles are stored in order of ID and split into pieces by count, so the files are the same on
any number of ranks. Each piece has one writer, which receives it in bounded chunks.
"""

from collections.abc import Callable, Iterator
from math import sqrt
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from nova_mpi.core import units
from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.io.background import background_attributes
from nova_mpi.io.hdf5 import open_hdf5
from nova_mpi.io.names import piece_paths
from nova_mpi.io.own_group import Maker, Record, write_own_group
from nova_mpi.io.pieces import write_pieces
from nova_mpi.io.source import NO_LAMBDA
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.ordering import Chunk, stream_in_order

PARTICLES_PER_FILE = 1 << 25


class Field(NamedTuple):
    name: str
    dtype: type
    values: Callable[[Particles, Box], np.ndarray]
    description: str  # pynbody looks for U_L, U_V or U_M in it
    to_cgs: float = 1.0
    a_exponent: float = 0.0
    h_exponent: float = 0.0


_MASS_IN_G = units.GADGET_MASS * units.SOLAR_MASS_IN_G
FIELDS = (
    Field(
        "Coordinates",
        np.float64,
        lambda p, box: from_fixed_point(p.position) * (1e3 * box.size),
        "Comoving position. Physical: r = a x = Coordinates h^-1 a U_L [cm]",
        units.KPC_IN_CM,
        a_exponent=1.0,
        h_exponent=-1.0,
    ),
    Field(
        "Velocities",
        np.float32,
        lambda p, box: p.momentum.astype(np.float64) * (box.velocity_unit / sqrt(box.a)),
        "Peculiar velocity: a dx/dt = Velocities a^1/2 U_V [cm/s]",
        units.KM_IN_CM,
        a_exponent=0.5,
    ),
    Field("ParticleIDs", np.uint64, lambda p, box: p.ids, "Unique identifier"),
    Field(
        "RefinementLevel",
        np.uint8,
        lambda p, box: p.level,
        "Mesh level that gave the force. With the tree solver, l of the time step: 2^-l base steps",
    ),
)
MASSES = Field(
    "Masses",
    np.float32,
    lambda p, box: p.mass[:, 0].astype(np.float64) * (box.particle_mass / units.GADGET_MASS),
    "Mass: m = Masses h^-1 U_M [g]",
    _MASS_IN_G,
    h_exponent=-1.0,
)
_MARKS = Field(
    "RefinementMark", np.uint8, lambda p, box: p.marks[:, 0], "1 if it began in a protohalo"
)


def write_snapshot(
    comm: Comm,
    path: Path,
    particles: Particles,
    box: Box,
    parameters: str = "",
    particles_per_file: int = PARTICLES_PER_FILE,
    order_by: np.ndarray | None = None,
    provenance: Record | None = None,
) -> Path:
    """Writes all ranks' particles and returns the path of the first piece. Collective.

    `parameters` is the run's TOML text. `order_by` holds unique uint64 keys to sort by, in place
    of the IDs. `provenance` goes into the first piece.
    """
    keys = particles.ids if order_by is None else order_by
    total = box.particle_count
    paths = piece_paths(path, max(1, -(-total // particles_per_file)))
    edges = [total * i // len(paths) for i in range(len(paths) + 1)]
    fields: tuple[Field, ...] = FIELDS if particles.equal_masses else (*FIELDS, MASSES)
    if particles.marks.shape[1]:
        fields = (*fields, _MARKS)

    def columns_of(rows: np.ndarray) -> list[np.ndarray]:
        chosen = particles.select(rows)
        return [field.values(chosen, box).astype(field.dtype, copy=False) for field in fields]

    def write(temporary: Path, piece: int, chunks: Iterator[Chunk]) -> None:
        with open_hdf5(temporary, "w") as file:
            count = edges[piece + 1] - edges[piece]
            _write_header(file, box, count, len(paths), particles.equal_masses)
            write_own_group(file, box, Maker(parameters, None if piece else provenance))
            datasets = create_datasets(file, fields, count)
            for _, start, columns in chunks:
                for dataset, column in zip(datasets, columns, strict=True):
                    dataset[start : start + len(column)] = column

    write_pieces(comm, paths, stream_in_order(comm, keys, columns_of, edges), write)
    return paths[0]


def create_datasets(
    file: h5py.File, fields: tuple[Field, ...], count: int, kind: int = 1
) -> list[h5py.Dataset]:
    group = file.create_group(f"PartType{kind}")
    for field in fields:
        shape = (count, 3) if field.name in ("Coordinates", "Velocities") else (count,)
        group.create_dataset(field.name, shape, field.dtype).attrs.update(
            {
                "VarDescription": np.bytes_(field.description),
                "CGSConversionFactor": field.to_cgs,
                "aexp-scale-exponent": field.a_exponent,
                "h-scale-exponent": field.h_exponent,
                "to_cgs": field.to_cgs,
                "a_scaling": field.a_exponent,
                "h_scaling": field.h_exponent,
            }
        )
    return [group[field.name] for field in fields]


def gadget_attributes(box: Box, length_unit: float = 1e-3) -> dict[str, Any]:
    """The box, the cosmology and the units, for lengths in `length_unit` Mpc/h."""
    return {
        "BoxSize": box.size * (1 / length_unit),
        **background_attributes(box.cosmology),
        "OmegaLambda": box.cosmology.omega_lambda or NO_LAMBDA,
        "UnitLength_in_cm": units.KPC_IN_CM * (1e3 * length_unit),
        "UnitMass_in_g": _MASS_IN_G,
        "UnitVelocity_in_cm_per_s": units.KM_IN_CM,
    }


def _write_header(file: h5py.File, box: Box, count: int, pieces: int, equal_masses: bool) -> None:
    def type_1(value: float, dtype: type) -> np.ndarray:
        return np.array([0, value, 0, 0, 0, 0], dtype)

    shared = gadget_attributes(box)
    table_mass = box.particle_mass / units.GADGET_MASS if equal_masses else 0.0
    file.create_group("Header").attrs.update(
        {
            "NumPart_ThisFile": type_1(count, np.uint32),
            "NumPart_Total": type_1(box.particle_count & 0xFFFFFFFF, np.uint32),
            "NumPart_Total_HighWord": type_1(box.particle_count >> 32, np.uint32),
            "MassTable": type_1(table_mass, np.float64),
            "Time": box.a,
            "Redshift": 1 / box.a - 1,
            "NumFilesPerSnapshot": np.int32(pieces),
            "Code": np.bytes_("nova-mpi"),  # yt needs fixed-length bytes
        }
        | shared
    )
    file.create_group("Units").attrs.update({k: v for k, v in shared.items() if k[:4] == "Unit"})
