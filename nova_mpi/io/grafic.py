"""Reading GRAFIC directories: a whole box, and perhaps the nested patches of a zoom.

Each cell holds one particle, unless the next level replaces it with eight. That happens where the
next patch covers the cell, and it is in `ic_refmap` or in the buffer around that.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, pairwise, repeat
from math import isclose, isfinite, prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nova_mpi.core import units
from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.errors import InputError
from nova_mpi.io.buffers import Window, split_cells
from nova_mpi.io.records import MARKER, byte_order, read_array, read_marker
from nova_mpi.io.source import Header, Segment, Source, stated, stated_cosmology

_HEADER = 44  # bytes
_VELOCITIES = ("ic_velcx", "ic_velcy", "ic_velcz")
_DISPLACEMENTS = ("ic_poscx", "ic_poscy", "ic_poscz")
_IDS, _MASSES, _MASK = "ic_particle_ids", "ic_massc", "ic_refmap"


class Grid(NamedTuple):
    """A file's header. Lengths are in Mpc, without h."""

    cells: tuple[int, ...]  # along x, y and z
    cell_size: float
    offset: tuple[float, ...]
    a: float
    omega_matter: float
    omega_lambda: float
    hubble: float  # km/s/Mpc


def recognises(path: Path) -> bool:
    """Whether `path` is a GRAFIC directory, or one of its files."""
    if path.is_dir():
        return any((path / name).exists() for name in ("ic_deltab", *_VELOCITIES))
    return path.name.startswith("ic_") and byte_order(path, {_HEADER}) is not None


def scan(paths: Sequence[Path], padding: Sequence[int] = ()) -> Source:
    """Checks the headers and sizes of the files of each level, from the coarsest to the finest.

    `padding` is the buffer of each level, in its cells. It is 1 where the list ends.
    """
    levels: list[_Level] = []
    for path in paths:
        levels.append(_Level(path.parent if path.is_file() else path, *levels[-1:]))
    for name, files in ((_IDS, "IDs"), (_MASSES, "masses")):
        lacking = [level.directory for level in levels if name not in level.fields]
        if 0 < len(lacking) < len(levels):
            raise InputError(f"{lacking[0] / name} is missing, but other levels have {files}")
    pairs = zip(pairwise(levels), chain(padding, repeat(1)), strict=False)
    windows = [level.window_under(finer, cells) for (level, finer), cells in pairs]
    for level, window, split in zip(levels, windows, split_cells(windows), strict=False):
        level.window = window._replace(mask=split)
    base = levels[0]
    header = Header(
        box=stated(base.box),
        a=stated(base.grid.a),
        **stated_cosmology(base.grid.omega_matter, base.grid.omega_lambda, base.h),
        length_unit=1.0,
        per_h=True,
        over_root_a=False,
        fixed_units=True,
    )
    segments = tuple(segment for level in levels if (segment := level.segment()).count)
    return Source(base.directory, "GRAFIC", header, segments)


class _Field:
    """One file: a header, then a record for each plane of constant z, with x varying fastest."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path}: this file of the GRAFIC set is missing")
        order = byte_order(path, {_HEADER})
        if order is None:
            raise InputError(f"{path}: not a GRAFIC file: it has no header of {_HEADER} bytes")
        cells = tuple(read_array(path, MARKER, f"{order}i4", 3).tolist())
        # The shortest decimals that give these single-precision numbers: 0.27, not 0.27000001.
        size, *rest = (float(str(x)) for x in read_array(path, MARKER + 12, f"{order}f4", 8))
        self.path, self.grid = path, Grid(cells, size, tuple(rest[:3]), *rest[3:])
        if not (all(map(isfinite, (size, *rest))) and min(*cells, size, *rest[3:5], rest[6]) > 0):
            raise InputError(f"{path}: the header holds a zero, negative or NaN value: {self.grid}")

        self._first = _HEADER + 2 * MARKER
        self._length = read_marker(path, self._first, order)
        width = self._length / (cells[0] * cells[1])
        if width not in (4, 8):
            raise InputError(
                f"{path}: a plane has {self._length} bytes, which disagrees with the header's "
                f"{cells[0]} × {cells[1]} cells"
            )
        self._dtype = f"{order}{'u' if path.name == _IDS else 'f'}{width:.0f}"
        found, needed = path.stat().st_size, self._first + cells[2] * (self._length + 2 * MARKER)
        if found != needed:
            raise InputError(
                f"{path}: the file is {'truncated' if found < needed else 'too long'}: it has "
                f"{found} bytes, but the header's {cells[2]} planes need {needed}"
            )

    def plane(self, z: int) -> np.ndarray:
        """Indexed by y, then x."""
        nx, ny, _ = self.grid.cells
        offset = self._first + z * (self._length + 2 * MARKER) + MARKER
        return read_array(self.path, offset, self._dtype, nx * ny).reshape(ny, nx)


class _Level:
    """One directory."""

    def __init__(self, directory: Path, coarser: "_Level | None" = None) -> None:
        if not directory.is_dir():
            raise InputError(f"{directory}: no such directory")
        self.directory, self.coarser = directory, coarser
        self.window: Window | None = None  # its mask holds the cells that split
        names = [name for name in (_IDS, _MASSES, _MASK) if (directory / name).exists()]
        if any((directory / name).exists() for name in _DISPLACEMENTS):
            names += _DISPLACEMENTS
        self.fields = {name: _Field(directory / name) for name in (*_VELOCITIES, *names)}
        self.grid = grid = self.fields[_VELOCITIES[0]].grid
        for field in self.fields.values():
            _require_same(field.path, field.grid, directory / _VELOCITIES[0], grid, Grid._fields)
        self.h = float(f"{grid.hubble / units.HUBBLE:.12g}")
        self.depth: int = coarser.depth + 1 if coarser else 0
        self.side: int = 2 * coarser.side if coarser else grid.cells[0]  # cells across the box
        self.first_id: int = coarser.first_id + prod(coarser.grid.cells) if coarser else 1
        self.box: float = coarser.box if coarser else self._whole_box()  # Mpc/h
        self.corner = [round(offset / grid.cell_size) for offset in grid.offset]
        if coarser:
            self._check_nesting(coarser)

    def _whole_box(self) -> float:
        grid = self.grid
        size = grid.cells[0] * grid.cell_size * self.h
        if any(grid.offset) or len(set(grid.cells)) > 1:
            raise InputError(
                f"{self.directory}: a zoom patch, not a periodic box: it has "
                f"{' × '.join(map(str, grid.cells))} cells at an offset of {grid.offset} Mpc. "
                "Give the whole box as initial_conditions.path, and patches as zoom_levels"
            )
        round_size = float(f"{size:.5g}")  # what was meant, before single precision blurred it
        return round_size if isclose(size, round_size, rel_tol=2e-7) else size

    def _check_nesting(self, coarser: "_Level") -> None:
        grid, background = self.grid, Grid._fields[3:]
        _require_same(self.directory, grid, coarser.directory, coarser.grid, background)
        if not isclose(2 * grid.cell_size, coarser.grid.cell_size, rel_tol=1e-4):
            raise InputError(
                f"{self.directory}: its cells of {grid.cell_size:g} Mpc are not half those of "
                f"{coarser.directory}, {coarser.grid.cell_size:g} Mpc. List every level, in order"
            )
        misfit = np.abs(np.divide(grid.offset, grid.cell_size) - self.corner).max()
        if misfit > 0.05 or max(grid.cells) > self.side:
            raise InputError(f"{self.directory}: its cells do not lie on those of the whole box")

    def segment(self) -> Segment:
        nx, ny, nz = self.grid.cells
        zoom = self.coarser or self.window
        counts = [int(self.particles_in(z).sum()) if zoom else nx * ny for z in range(nz)]
        if self.coarser and not any(self._present(z).any() for z in range(nz)):
            raise InputError(
                f"{self.directory}: this patch refines no cell of {self.coarser.directory}: "
                f"it lies outside that level, or outside its {_MASK}"
            )
        column = partial(_Column, self, np.cumsum([0, *counts]))
        mass = column(self._masses) if _MASSES in self.fields else 8.0**-self.depth
        position, velocity, ids = map(column, (self._positions, self._velocities, self._ids))
        return Segment(self.directory, 1, sum(counts), position, velocity, ids, mass)

    def particles_in(self, z: int) -> np.ndarray:
        """Which cells of a plane hold a particle."""
        return self._present(z) & ~self._is_split(self._sites(2)[z], self._sites(1), self._sites(0))

    def _sites(self, axis: int) -> np.ndarray:
        """The cells' integer coordinates in the whole box."""
        return (self.corner[axis] + np.arange(self.grid.cells[axis])) % self.side

    def _present(self, z: int) -> np.ndarray:
        if not self.coarser:
            return np.ones(self.grid.cells[1::-1], bool)
        x, y, zs = (self._sites(axis) // 2 for axis in range(3))
        return self.coarser._is_split(zs[z], y, x)

    def _is_split(self, z: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For cells by their coordinates in the whole box."""
        if self.window and (plane := self.window.places(0, np.array(z))) >= 0:
            places = np.ix_(self.window.places(1, y), self.window.places(2, x))
            return np.pad(self.window.mask[plane], (0, 1))[places]
        return np.zeros((len(y), len(x)), bool)

    def window_under(self, finer: "_Level", padding: int) -> Window:
        """The cells that both levels have whole. The mask is `ic_refmap`, or else all of them."""
        sites, rows = [], []
        for axis in (2, 1, 0):
            parents = finer._sites(axis) // 2
            whole = parents[finer._sites(axis) % 2 == 0]
            whole = whole[np.bincount(parents)[whole] == 2]
            row = (whole - self.corner[axis]) % self.side
            sites.append(whole[row < self.grid.cells[axis]])
            rows.append(row[row < self.grid.cells[axis]])
        mask = np.ones([*map(len, rows)], bool)
        for i, z in enumerate(rows[0] if _MASK in self.fields else ()):
            mask[i] = self.fields[_MASK].plane(int(z))[np.ix_(*rows[1:])] > 0
        return Window(sites, self.side, mask, padding)

    def _vectors(self, names: Sequence[str], z: int) -> np.ndarray:
        return np.stack([self.fields[name].plane(z) for name in names], axis=-1, dtype=np.float64)

    def _velocities(self, z: int) -> np.ndarray:
        return self._vectors(_VELOCITIES, z)

    def _positions(self, z: int) -> np.ndarray:
        """In Mpc/h."""
        if _DISPLACEMENTS[0] in self.fields:
            position = self._vectors(_DISPLACEMENTS, z)
        else:  # the Zel'dovich approximation: v = a H f Ψ
            a, cosmology = self.grid.a, Cosmology(*self.grid[4:6], self.h)
            if not cosmology.expands_until(a):
                raise InputError(f"{self.directory}: the header's universe never reaches a = {a:g}")
            rate = a * units.HUBBLE * cosmology.hubble(a) * cosmology.growth_rate(a)
            position = self._velocities(z) / rate
        for axis, site in enumerate((self._sites(0), self._sites(1)[:, None], self._sites(2)[z])):
            position[..., axis] += (site + 0.5) * (self.box / self.side)
        return position

    def _ids(self, z: int) -> np.ndarray:
        """The file's, or else numbered with z varying fastest, like generated particles."""
        if _IDS in self.fields:
            return self.fields[_IDS].plane(z)
        nx, ny, nz = self.grid.cells
        return self.first_id + (np.arange(nx) * ny + np.arange(ny)[:, None]) * nz + z

    def _masses(self, z: int) -> np.ndarray:
        return self.fields[_MASSES].plane(z) * 8.0**-self.depth


class _Column(NamedTuple):
    level: _Level
    starts: np.ndarray  # the first particle of each plane, and the count at the end
    plane: Callable[[int], np.ndarray]

    def read(self, start: int, stop: int) -> np.ndarray:
        first, last = (np.searchsorted(self.starts, (start, stop - 1), "right") - 1).tolist()
        planes = [self.plane(z)[self.level.particles_in(z)] for z in range(first, last + 1)]
        return np.concatenate(planes)[start - self.starts[first] : stop - self.starts[first]]


def _require_same(path: Path, grid: Grid, first: Path, wanted: Grid, names: Sequence[str]) -> None:
    for name in names:
        value, other = getattr(grid, name), getattr(wanted, name)
        if not np.allclose(value, other, rtol=1e-5, atol=0):
            raise InputError(
                f"{path}: the header has {name} = {value}, but that of {first} has {other}: "
                "they do not belong together"
            )
