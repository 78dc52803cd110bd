"""Writing snapshots: Gadget HDF5, laid out so that yt and pynbody both read it unaided.

Particles are stored in order of ID and split into pieces by count, so the files are the same on
any number of ranks. Each piece has one writer, which receives it in bounded chunks.
"""

from collections.abc import Callable
from math import sqrt
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from nova_mpi import __version__
from nova_mpi.core import units
from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.io.atomic import publish, temporary_name, writing
from nova_mpi.io.names import piece_paths
from nova_mpi.io.source import NO_LAMBDA
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.quantiles import quantile_keys

FORMAT_VERSION = 1
PARTICLES_PER_FILE = 1 << 25
CHUNK = 1 << 17  # particles that a writer holds at a time


class Field(NamedTuple):
    name: str
    dtype: type
    values: Callable[[Particles, Box], np.ndarray]
    description: str  # pynbody looks for U_L, U_V or U_M in it
    to_cgs: float = 1.0
    a_exponent: float = 0.0
    h_exponent: float = 0.0


_MASS_IN_G = units.GADGET_MASS * units.SOLAR_MASS_IN_G
_FIELDS = (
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
    Field("RefinementLevel", np.uint8, lambda p, box: p.level, "Mesh level that gave the force"),
)
_MASSES = Field(
    "Masses",
    np.float32,
    lambda p, box: p.mass[:, 0].astype(np.float64) * (box.particle_mass / units.GADGET_MASS),
    "Mass: m = Masses h^-1 U_M [g]",
    _MASS_IN_G,
    h_exponent=-1.0,
)


def write_snapshot(
    comm: Comm,
    path: Path,
    particles: Particles,
    box: Box,
    parameters: str = "",
    particles_per_file: int = PARTICLES_PER_FILE,
    order_by: np.ndarray | None = None,
) -> Path:
    """Writes all ranks' particles and returns the path of the first piece. Collective.

    `parameters` is the run's TOML text. `order_by` holds unique uint64 keys to sort by, in place
    of the IDs.
    """
    keys = particles.ids if order_by is None else order_by
    order = np.argsort(keys)
    total = box.particle_count
    paths = piece_paths(path, max(1, -(-total // particles_per_file)))
    piece_edges = [total * i // len(paths) for i in range(len(paths) + 1)]
    fields = _FIELDS if particles.equal_masses else (*_FIELDS, _MASSES)

    def count_below(trial: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, trial, sorter=order)

    # Up to one piece for each rank is written at a time, by writers spread evenly over the job.
    for first in range(0, len(paths), comm.size):
        pieces = np.arange(first, min(first + comm.size, len(paths)))
        writers = np.arange(len(pieces)) * comm.size // len(pieces)
        mine = next(iter(pieces[writers == comm.rank]), None)
        starts, stops = (np.take(piece_edges, pieces + side) for side in (0, 1))
        rounds = -(-int((stops - starts).max()) // CHUNK)
        edges = np.minimum(starts + CHUNK * np.arange(rounds + 1)[:, None], stops)
        local = count_below(quantile_keys(comm, count_below, edges.ravel())).reshape(edges.shape)
        local[edges == total] = len(keys)
        with comm.agree():
            if mine is not None:
                with writing(paths[mine]), h5py.File(temporary_name(paths[mine]), "w") as file:
                    count = piece_edges[mine + 1] - piece_edges[mine]
                    _write_header(file, box, count, len(paths), particles.equal_masses, parameters)
                    _create_datasets(file, fields, count)
        for turn in range(rounds):
            rows = np.concatenate([order[a:b] for a, b in local[turn : turn + 2].T])
            destination = np.repeat(writers, local[turn + 1] - local[turn])
            chunk_keys, *columns = comm.route(destination, keys[rows], *particles.select(rows))
            with comm.agree():
                if mine is not None:
                    chunk = Particles(*columns).select(np.argsort(chunk_keys))
                    _write_chunk(paths[mine], fields, chunk, box, turn * CHUNK)
    # Piece 0 is the one that readers open, so it appears last.
    with comm.agree():
        for piece in paths[1:][comm.rank :: comm.size]:
            with writing(piece):
                publish(piece)
    with comm.agree(), writing(paths[0]):
        if comm.is_root:
            publish(paths[0])
    return paths[0]


def _write_chunk(
    path: Path, fields: tuple[Field, ...], chunk: Particles, box: Box, start: int
) -> None:
    with writing(path), h5py.File(temporary_name(path), "r+") as file:
        for field in fields:
            values: np.ndarray = field.values(chunk, box).astype(field.dtype, copy=False)
            file["PartType1"][field.name][start : start + chunk.size] = values


def _create_datasets(file: h5py.File, fields: tuple[Field, ...], count: int) -> None:
    group = file.create_group("PartType1")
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


def _write_header(
    file: h5py.File, box: Box, count: int, pieces: int, equal_masses: bool, parameters: str
) -> None:
    def type_1(value: float, dtype: type) -> np.ndarray:
        return np.array([0, value, 0, 0, 0, 0], dtype)

    unit_attributes = {
        "UnitLength_in_cm": units.KPC_IN_CM,
        "UnitMass_in_g": _MASS_IN_G,
        "UnitVelocity_in_cm_per_s": units.KM_IN_CM,
    }
    table_mass = box.particle_mass / units.GADGET_MASS if equal_masses else 0.0
    file.create_group("Header").attrs.update(
        {
            "NumPart_ThisFile": type_1(count, np.uint32),
            "NumPart_Total": type_1(box.particle_count & 0xFFFFFFFF, np.uint32),
            "NumPart_Total_HighWord": type_1(box.particle_count >> 32, np.uint32),
            "MassTable": type_1(table_mass, np.float64),
            "Time": box.a,
            "Redshift": 1 / box.a - 1,
            "BoxSize": 1e3 * box.size,
            "NumFilesPerSnapshot": np.int32(pieces),
            "Omega0": box.cosmology.omega_matter,
            "OmegaLambda": box.cosmology.omega_lambda or NO_LAMBDA,
            "HubbleParam": box.cosmology.h,
            "Code": np.bytes_("nova-mpi"),  # yt needs fixed-length bytes
        }
        | unit_attributes
    )
    file.create_group("Units").attrs.update(unit_attributes)
    # Not called Parameters: yt and pynbody would look there for the cosmology.
    own = file.create_group("NovaMPI")
    own.attrs.update({"format": "snapshot", "format_version": FORMAT_VERSION})
    own.attrs.update({"code_version": __version__, "parameters": parameters})
