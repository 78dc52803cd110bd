"""What the formats share: particles in order of type, cell and ID, brought to one writer a piece.

In a zoom the lightest particles are type 1 and the rest type 2, as those codes expect.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core import units
from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import POSITION_BITS, Box, Particles, from_fixed_point
from nova_mpi.io.arrays import masses
from nova_mpi.io.own_group import Maker
from nova_mpi.io.pieces import write_pieces
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.ordering import Chunk, stream_in_order

TYPES = (1, 2)
_HEAVY = 2  # times the lightest mass


class Options(NamedTuple):
    length_unit: str = "kpc/h"  # of Gadget's formats
    types: int = 6  # in Gadget-4's header
    particles_per_file: int = 1 << 27  # a record of format 1 must stay under 2 GB


class Rows(NamedTuple):
    """Particles of one type, in one piece."""

    type: int
    start: int  # the first one's place among those of its type
    position: np.ndarray  # in boxes
    velocity: np.ndarray  # peculiar km/s
    ids: np.ndarray
    mass: np.ndarray  # 1e10 Msun/h


class Writer(ABC):
    """Construction and `write` are collective."""

    def __init__(
        self, comm: Comm, particles: Particles, box: Box, maker: Maker, options: Options
    ) -> None:
        self.comm, self.particles, self.box = comm, particles, box
        self.maker, self.options = maker, options
        mass = masses(particles, box) / units.GADGET_MASS
        is_heavy = mass >= _HEAVY * comm.min(mass.min(initial=np.inf))
        self.mass_table = dict.fromkeys(TYPES, 0.0)  # 0 where a type's masses differ
        for kind, chosen in zip(TYPES, (mass[~is_heavy], mass[is_heavy]), strict=True):
            if (least := comm.min(chosen.min(initial=np.inf))) == comm.max(chosen.max(initial=0)):
                self.mass_table[kind] = float(least)
        # One key holds the type, the cell and the ID.
        self.id_bits = max(map(int.bit_length, comm.allgather(int(particles.ids.max(initial=0)))))
        if self.id_bits == 64 and comm.any(is_heavy.any()):
            raise InputError("particles of unequal masses can be converted only with IDs below 2⁶³")
        self.cell_level = max(0, min(self.wanted_cell_level(), (63 - self.id_bits) // 3))
        place = is_heavy.astype(np.uint64)
        for x in particles.position.T if self.cell_level else ():
            place = place << self.cell_level | x >> POSITION_BITS - self.cell_level
        in_cells = np.bincount(place.view(np.int64), minlength=2 * 8**self.cell_level)
        self.cell_counts = dict(zip(TYPES, comm.sum(in_cells).reshape(2, -1), strict=True))
        self.totals = {kind: int(counts.sum()) for kind, counts in self.cell_counts.items()}
        self._keys = place << min(self.id_bits, 63) | particles.ids

    def wanted_cell_level(self) -> int:
        """A format that lists its particles by cell has 2^this of them a side."""
        return 0

    @property
    def pieces(self) -> int:
        return -(-self.box.particle_count // self.options.particles_per_file)

    @abstractmethod
    def paths(self, path: Path) -> list[Path]:
        """Of the pieces."""

    @abstractmethod
    def write_piece(self, path: Path, counts: dict[int, int], rows: Iterator[Rows]) -> None:
        """`counts` are by type."""

    @abstractmethod
    def advice(self) -> str:
        """What the program that reads the file must be told."""

    def write(self, path: Path) -> None:
        box, light = self.box, self.totals[1]
        edges = [box.particle_count * i // self.pieces for i in range(self.pieces + 1)]

        def columns_of(rows: np.ndarray) -> list[np.ndarray]:
            chosen = self.particles.select(rows)
            velocity = chosen.momentum.astype(np.float64) * box.velocity_unit
            mass = masses(chosen, box) / units.GADGET_MASS
            return [from_fixed_point(chosen.position), velocity, chosen.ids, mass]

        def write(temporary: Path, piece: int, chunks: Iterator[Chunk]) -> None:
            size = edges[piece + 1] - edges[piece]
            first = min(max(light - edges[piece], 0), size)
            self.write_piece(temporary, {1: first, 2: size - first}, _by_type(chunks, first))

        stream = stream_in_order(self.comm, self._keys, columns_of, edges)
        write_pieces(self.comm, self.paths(path), stream, write)


def by_type(values: dict[int, int] | dict[int, float], length: int, dtype: type) -> np.ndarray:
    """As headers list them."""
    return np.array([values.get(kind, 0) for kind in range(length)], dtype)


def _by_type(chunks: Iterator[Chunk], light: int) -> Iterator[Rows]:
    for _, start, columns in chunks:
        cut = min(max(light - start, 0), len(columns[0]))
        if cut:
            yield Rows(1, start, *(column[:cut] for column in columns))
        if cut < len(columns[0]):
            yield Rows(2, start + cut - light, *(column[cut:] for column in columns))
