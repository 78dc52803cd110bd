"""A glass: particles that have settled under repulsive gravity, with no preferred direction."""

from functools import cache
from math import pi
from pathlib import Path

import numpy as np
import scipy.fft

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import POSITION_BITS, Box, Particles, to_fixed_point
from nova_mpi.initial_conditions import splines
from nova_mpi.initial_conditions.gaussian import uniform_numbers
from nova_mpi.initial_conditions.lattice import CHUNK, momentum_of_displacement
from nova_mpi.io.formats import scan
from nova_mpi.parallel.fft import PencilFFT, mode_numbers

# Changing any of these would change every user's glass.
_LEAST_TILE = 32
_CELLS = 3  # of the mesh, to a mean spacing
_SMOOTHING = 0.55  # of the pair force, in mean spacings
_STEPS, _INERTIA = 80, 0.85
_GHOSTS = 2  # the reach of a spline


def tile_side(n: int) -> int:
    """The glass of n³ particles repeats a tile with the cube of this many."""
    return next(side for side in range(min(n, _LEAST_TILE), n + 1) if n % side == 0)


@cache
def make_tile(side: int) -> np.ndarray:
    """The fixed-point positions of a periodic glass of side³ particles."""
    n = _CELLS * side
    whole = scipy.fft.fftfreq(n, 1 / n)
    modes = np.ix_(whole, whole, np.arange(n // 2 + 1))
    k = [2 * pi / n * m * (2 * abs(m) < n) for m in modes]
    k_squared = sum((2 * pi / n * m) ** 2 for m in modes)
    green = np.exp(-k_squared * (_SMOOTHING * _CELLS) ** 2 / 2) / np.maximum(k_squared, 1e-12)
    green = (green * _CELLS**3 / splines.window(n, *modes) ** 2).astype(np.float32)
    slopes = [(1j * component).astype(np.complex64) for component in k]

    x = n * uniform_numbers(3 * side**3).reshape(-1, 3)
    velocity = np.zeros_like(x)
    for _ in range(_STEPS):
        density = np.zeros((n, n, n), np.float32)
        splines.spread(x, density)
        potential = scipy.fft.rfftn(density) * green
        # Without inertia, this is the Zel'dovich step that would undo every long wave at once.
        velocity *= _INERTIA
        for axis, slope in enumerate(slopes):
            velocity[:, axis] -= splines.gather(x, scipy.fft.irfftn(potential * slope, (n, n, n)))
        x += velocity
    return to_fixed_point(x / n)


def read_tile(path: Path, n: int) -> np.ndarray:
    """As `make_tile`, from another code's glass, for n³ particles. Its units do not matter."""
    source = scan(path)
    side = round(source.count ** (1 / 3))
    if not side or side**3 != source.count or n % side:
        raise InputError(
            f"{path}: its {source.count:,} particles are not the cube of a number that divides "
            f"particles_per_side = {n}"
        )
    x = np.concatenate([part.position.read(0, part.count) for part in source.segments])
    size = source.header.box
    if not (size and 0.4 < np.ptp(x) / size < 1.1):
        raise InputError(f"{path}: BoxSize: the positions do not fill a box of {size or 0:g}")
    return to_fixed_point(x.astype(np.float64) / size)


def glass_sites(tile: np.ndarray, n: int, ids: np.ndarray) -> np.ndarray:
    """The fixed-point positions of some of n³ particles. IDs run from 1, tile by tile."""
    tiles = n // round(len(tile) ** (1 / 3))
    *place, row = np.unravel_index(ids.astype(np.int64) - 1, (tiles, tiles, tiles, len(tile)))
    return (((np.stack(place, axis=1) << POSITION_BITS) + tile[row]) // tiles).astype(np.uint32)


class Glass:
    """This rank's particles of a tiled glass. See `lpt.Load`. Collective."""

    def __init__(self, fft: PencilFFT, tile: np.ndarray, box: Box) -> None:
        self._comm, self._fft, self._tile, self._box = fft.comm, fft, tile, box
        self._fields: dict[tuple[str, int], np.ndarray] = {}

    def displace(self, axis: int, displacement: np.ndarray, growth_rate: float) -> None:
        momentum = momentum_of_displacement(self._box, growth_rate)
        for kind, factor in (("shift", 1.0), ("kick", momentum)):
            self._fields[kind, axis] = self._fields.get((kind, axis), 0) + factor * displacement

    def particles(self) -> Particles:
        start, ids = self._unperturbed()
        position, momentum = start.copy(), np.empty(start.shape, np.float32)
        n, corner = self._fft.real.n, [axis.start - _GHOSTS for axis in self._fft.real.block[:2]]
        while self._fields:
            (kind, axis), field = self._fields.popitem()
            field = self._with_ghosts(self._sharpened(field))
            for first in range(0, len(ids), CHUNK):
                rows = slice(first, first + CHUNK)
                # All exact, so that the cuts do not change the bits. Nodes are at cells' centres.
                points = start[rows] * (n * 2.0**-POSITION_BITS) - 0.5 - [*corner, 0]
                values = splines.gather(points, field)
                if kind == "shift":
                    position[rows, axis] += to_fixed_point(values)
                else:
                    momentum[rows, axis] = values
        return Particles.create(position, momentum, ids)

    def _unperturbed(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and IDs of the particles that lie in this rank's pencil."""
        layout, size = self._fft.real, len(self._tile)
        side = round(size ** (1 / 3))
        positions, ids = [np.empty((0, 3), np.uint32)], [np.empty(0, np.uint64)]
        for number, place in enumerate(np.ndindex((layout.n // side,) * 3)):
            spans = zip(place, layout.block, strict=True)
            if all(cut.start <= (i + 1) * side and i * side <= cut.stop for i, cut in spans):
                numbers = 1 + number * size + np.arange(size, dtype=np.uint64)
                position = glass_sites(self._tile, layout.n, numbers)
                x, y, _ = (position.astype(np.int64) * layout.n >> POSITION_BITS).T
                mine = layout.owner(x, y) == self._comm.rank
                positions.append(position[mine])
                ids.append(numbers[mine])
        return np.concatenate(positions), np.concatenate(ids)

    def _sharpened(self, field: np.ndarray) -> np.ndarray:
        """So that each mode has its own amplitude once it is interpolated."""
        modes = self._fft.forward(field)
        modes *= (1 / splines.window(self._fft.real.n, *mode_numbers(self._fft))).astype(np.float32)
        return self._fft.backward(modes)

    def _with_ghosts(self, field: np.ndarray) -> np.ndarray:
        """This rank's pencil, with a rim of its neighbours' lines along z."""
        comm, layout = self._comm, self._fft.real
        spans = (
            np.arange(a.start - _GHOSTS, a.stop + _GHOSTS) % layout.n for a in layout.block[:2]
        )
        x, y = np.meshgrid(*spans, indexing="ij")
        owner = layout.owner(x, y).ravel()
        i, j, asker = comm.route(owner, x.ravel(), y.ravel(), np.full(x.size, comm.rank))
        (lines,) = comm.route(asker, field[i - layout.block[0].start, j - layout.block[1].start])
        padded = np.empty_like(lines)
        padded[np.argsort(owner, kind="stable")] = lines
        return padded.reshape(*x.shape, layout.n)
