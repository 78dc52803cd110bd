"""Images of a slab of the box. Each is collective, and is indexed [up, right]."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import inf
from typing import Self

import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

from nova_mpi.core.errors import InputError
from nova_mpi.core.particles import (
    POSITION_BITS,
    Box,
    Particles,
    from_fixed_point,
    to_fixed_point,
    weights,
)
from nova_mpi.domain.hilbert import hilbert_keys
from nova_mpi.halos.regions import regions
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.neighbours import nearest
from nova_mpi.parallel.comm import Comm
from nova_mpi.statistics.memory import require_room
from nova_mpi.statistics.region import CHUNK, Region, Tiers

NEIGHBOURS = 16
# A particle's Gaussian σ, over the distance to that neighbour. Below the mean density it is wider,
# since particles there still lie on a stretched lattice, whose planes would show as stripes.
_SMOOTHING, _VOID_SMOOTHING = 0.55, 1.0
_FARTHEST = 6.0  # of the coarsest spacings; capped here, so that ranks need few ghosts
_TAIL = 4  # σ
_MOST_PIXELS = 8192
_SLAB = 128  # mean spacings: a deeper box would hide its own structure
_SMOOTHING_BYTES, _PIXEL_BYTES = 150, 24  # at the peak, for each particle and pixel
_UNIT_MASS = 2.0**20  # integer masses have the same sum in any order


@dataclass(frozen=True)
class View:
    """A slab seen along `axis`, in comoving Mpc/h. By default it is the whole box."""

    axis: str = "z"
    centre: Sequence[float] | None = None
    width: float | None = None
    depth: float | None = None  # by default, the width
    pixels: int = 800

    def __post_init__(self) -> None:
        if self.axis not in ("x", "y", "z"):
            raise InputError(f"axis: {self.axis!r} is not one of x, y, z")
        if self.centre is not None and (
            np.shape(self.centre) != (3,) or not np.isfinite(self.centre).all()
        ):
            raise InputError("centre: must be three finite numbers")
        for name, length in (("width", self.width), ("depth", self.depth)):
            if length is not None and not 0 < length < inf:
                raise InputError(f"{name}: must be a positive number")
        if self.pixels not in range(16, _MOST_PIXELS + 1):
            raise InputError(f"pixels: must be a whole number from 16 to {_MOST_PIXELS}")

    def around(self, centre: Sequence[float], width: float) -> Self:
        """With these for the centre and the width, where it leaves them open."""
        centre = tuple(centre if self.centre is None else self.centre)
        return replace(self, centre=centre, width=self.width or width)

    def on(self, region: Region | None) -> Self:
        """About a zoom's fine particles. The width is the same at all times."""
        return self.around(region.centre, 2 * region.volume ** (1 / 3)) if region else self

    def thinned(self, box: Box) -> Self:
        """With a depth that suits a box of any size, if it leaves that open."""
        deepest = _SLAB * box.mean_spacing * (1 + 1e-9)
        return replace(self, depth=self.depth or min(self.width or box.size, deepest))

    @property
    def axes(self) -> list[int]:
        """To the right, up, and along the line of sight."""
        return {"x": [1, 2, 0], "y": [0, 2, 1], "z": [0, 1, 2]}[self.axis]

    def bounds(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The slab's middle and its sides, in the order of `axes`."""
        width = min(self.width or box.size, box.size)
        middle = np.full(3, box.size / 2) if self.centre is None else np.array(self.centre, float)
        return middle[self.axes], np.array([width, width, min(self.depth or width, box.size)])

    def extent(self, box: Box) -> tuple[float, float, float, float]:
        (x, y, _), (width, _, _) = self.bounds(box)
        return x - width / 2, x + width / 2, y - width / 2, y + width / 2

    def project(
        self, position: np.ndarray, box: Box, margin: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions in Mpc/h from the slab's middle, and whether each is within `margin` of it."""
        middle, sides = self.bounds(box)
        x = (position[:, self.axes] - middle + box.size / 2) % box.size - box.size / 2
        return x, (np.abs(x) <= sides / 2 + margin).all(axis=1)


def _require_room(comm: Comm, view: View, smoothed: int = 0) -> None:
    task = f"a map of {view.pixels}² pixels" + f" and {smoothed:,} particles" * (smoothed > 0)
    less = "fewer --pixels" + " or a smaller --width or --depth" * (smoothed > 0)
    require_room(comm, task, _SMOOTHING_BYTES * smoothed, _PIXEL_BYTES * view.pixels**2, less)


def density_map(comm: Comm, particles: Particles, box: Box, view: View) -> np.ndarray:
    """The projected density over the mean. Each particle spreads as far as its neighbours."""
    tiers = Tiers.of(comm, particles)
    spacings = tiers.spacings(box)
    farthest = min(_FARTHEST * spacings[-1], 0.499 * box.size)
    margin = _TAIL * _VOID_SMOOTHING * farthest
    near = np.empty(particles.size, bool)
    for start in range(0, particles.size, CHUNK):
        x = from_fixed_point(particles.position[start : start + CHUNK]) * box.size
        near[start : start + CHUNK] = view.project(x, box, margin + farthest)[1]
    _require_room(comm, view, comm.sum(int(near.sum())))
    columns = particles.position[near], particles.mass[near]
    ((own, ghosts),) = regions(comm, columns[0], farthest / box.size)
    position, mass = (np.concatenate((own.send(c), ghosts.send(c))) for c in columns)
    mine = slice(own.borrowed.sum())
    # A heavy particle ignores lighter neighbours, or it would show as a clump beside them.
    tier, distance = tiers.of_each(mass), np.empty(len(position))
    for i in range(tiers.number):
        distance[tier >= i] = _neighbour_distances(position[tier >= i])

    (width, _, depth), pixels = view.bounds(box)[1], view.pixels
    x, seen = view.project(from_fixed_point(position[mine]) * box.size, box, margin)
    seen &= np.abs(x[:, 2]) <= depth / 2
    distance = np.minimum(distance[: len(x)][seen] * box.size, farthest)
    spacing = spacings[tier[: len(x)][seen]]
    sigma = np.interp(distance / spacing, (0.5, 1.5), (_SMOOTHING, _VOID_SMOOTHING))
    sigma *= distance * pixels / width
    x, mass = x[seen, :2] * pixels / width, weights(mass[mine])[seen] * box.particle_mass

    # Particles of like size are blurred together, on a grid no finer than their size needs.
    layer = np.rint(2 * np.log2(np.maximum(sigma, 0.7))).astype(int)
    image = np.zeros((pixels, pixels))
    for j in np.unique(layer):
        chosen = layer == j
        image += _blur(x[chosen], mass[chosen], 2 ** (j / 2), pixels, pixels * box.size / width)
    return comm.sum(image) / (box.cosmology.mean_density * depth * (width / pixels) ** 2)


def _neighbour_distances(position: np.ndarray) -> np.ndarray:
    """In boxes; infinite if there are too few points."""
    distance = np.full(len(position), np.inf)
    if len(position) >= NEIGHBOURS:
        order = np.argsort(hilbert_keys(position))
        boxes, unlisted = nest_boxes(from_fixed_point(position[order])), np.empty((0, 0), np.int32)
        distance[order] = nearest(boxes, np.ones(len(order)), NEIGHBOURS, unlisted)[0]
    return distance


def _blur(x: np.ndarray, mass: np.ndarray, sigma: float, pixels: int, period: float) -> np.ndarray:
    """Gaussians about the points `x`, which are in pixels from the middle of the image."""
    step = max(1.0, sigma / 2)
    half = int((pixels / 2 + _TAIL * sigma) / step) + 1
    n = 2 * half + 1
    grid = np.zeros(n * n)
    repeats = int(half * step / period + 0.5)
    for shift in product(range(-repeats, repeats + 1), repeat=2):
        u = (x + np.multiply(shift, period)) / step + half
        on_grid = (u[:, 0] >= 0) & (u[:, 0] < n - 1) & (u[:, 1] >= 0) & (u[:, 1] < n - 1)
        cell, part = np.divmod(u[on_grid], 1)
        index = (cell[:, 1] * n + cell[:, 0]).astype(int)
        for i, j in product((0, 1), repeat=2):
            weight = np.abs(1 - i - part[:, 0]) * np.abs(1 - j - part[:, 1])
            np.add.at(grid, index + j * n + i, mass[on_grid] * weight)
    apart = np.subtract.outer(np.arange(pixels) + 0.5 - pixels / 2, (np.arange(n) - half) * step)
    gauss = np.where(np.abs(apart) < 6 * sigma, np.exp(-0.5 * (apart / sigma) ** 2), 0)
    gauss /= sigma * np.sqrt(2 * np.pi)
    return gauss @ grid.reshape(n, n) @ gauss.T


def _slab(particles: Particles, box: Box, view: View) -> Iterator[tuple[np.ndarray, Particles]]:
    """Chunks of the particles within the view's depth, and their places (right, up) in pixels."""
    middle, (width, _, depth) = view.bounds(box)
    corner = to_fixed_point((middle - np.array([width, width, depth]) / 2) / box.size)
    for start in range(0, particles.size, CHUNK):
        chunk = particles.select(slice(start, start + CHUNK))
        if depth < box.size:
            along = from_fixed_point(chunk.position[:, view.axes[2]] - corner[2])
            chunk = chunk.select(np.flatnonzero(along < depth / box.size))
        flat = np.stack([chunk.position[:, view.axes[i]] - corner[i] for i in (0, 1)])
        yield from_fixed_point(flat) * (view.pixels * box.size / width), chunk


def _histogram(
    comm: Comm,
    particles: Particles,
    box: Box,
    view: View,
    weigh: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The sum in each pixel of `weigh(Particles.mass)`, whose values should be near 1 or be 0."""
    _require_room(comm, view)
    n = view.pixels
    image = np.zeros(n * n, np.int64)
    for x, chunk in _slab(particles, box, view):
        i, j = x.astype(np.int64)
        shown = (i < n) & (j < n)
        weight = np.rint(_UNIT_MASS * weigh(chunk.mass)[shown]).astype(np.int64)
        np.add.at(image, (j * n + i)[shown], weight)
    return comm.sum(image).reshape(n, n) / _UNIT_MASS


def _one_each(mass: np.ndarray) -> np.ndarray:
    return np.ones(len(mass))


def particle_map(comm: Comm, particles: Particles, box: Box, view: View) -> np.ndarray:
    """The number of particles in each pixel, unsmoothed."""
    return _histogram(comm, particles, box, view, _one_each)


def quick_density_map(comm: Comm, particles: Particles, box: Box, view: View) -> np.ndarray:
    """As `density_map`, in the time and memory of a histogram, and with no kernel to compile.

    It smooths after projecting, so voids behind a dense structure keep some of their grain.
    """
    tiers, (width, _, depth) = Tiers.of(comm, particles), view.bounds(box)[1]
    # The smoothing wraps around the image, so a view narrower than the box gets a margin.
    n, pixel = view.pixels, float(width / view.pixels)
    pad = min(n // 8, int((box.size - width) / (2 * pixel)), (_MOST_PIXELS - n) // 2)
    view = replace(view, width=width + 2 * pad * pixel, depth=depth, pixels=n + 2 * pad)
    density = np.zeros((view.pixels,) * 2, np.float32)

    def share(tier: int, mass: np.ndarray) -> np.ndarray:
        return (tiers.of_each(mass) == tier) * mass[:, 0] / (tiers.lightest * 8**tier)

    for tier, spacing in enumerate(tiers.spacings(box).tolist()):
        weigh = _one_each if particles.equal_masses else partial(share, tier)
        image = _histogram(comm, particles, box, view, weigh).astype(np.float32)
        image *= spacing**3 / (pixel**2 * depth)
        density += _smooth(image, spacing / pixel)
    return density[pad : pad + n, pad : pad + n]


def _smooth(image: np.ndarray, spacing: float) -> np.ndarray:
    """`image` is 1 where the particles are `spacing` pixels apart."""
    k2 = np.add.outer(fftfreq(len(image)) ** 2, rfftfreq(len(image)) ** 2).astype(np.float32)
    sigmas = np.geomspace(0.7, max(0.7, 2 * spacing), 8).tolist()
    windows = [np.exp(np.maximum(-2 * (np.pi * sigma) ** 2 * k2, -30)) for sigma in sigmas]
    # Each pixel's mass takes the first Gaussian that is as wide as the particles' spacing there.
    modes, left, blurred = rfft2(image), image, np.zeros(k2.shape, np.complex64)
    for sigma, window in zip(sigmas[:-1], windows, strict=False):
        enough = irfft2(modes * window, image.shape) * sigma**2 > (_SMOOTHING * spacing) ** 2
        blurred += window * rfft2(left * enough)
        left = left * ~enough
    return irfft2(blurred + windows[-1] * rfft2(left), image.shape).clip(0)


def density_range(images: Sequence[np.ndarray]) -> tuple[float, float]:
    """The ends of a logarithmic colour scale that suits all these density maps."""
    faintest = min(float(np.percentile(image[::4, ::4], 0.5)) for image in images)
    return min(0.5, max(0.02, faintest)), max(2.0, *(float(image.max()) / 2 for image in images))


def refinement_map(comm: Comm, particles: Particles, box: Box, view: View) -> np.ndarray:
    """The deepest level along each line of sight, among the cells that gave a particle its force.

    A snapshot holds no mesh, but a particle on level l shows that the cells about it are split on
    all the levels above l. Split cells with no such particle do not show.
    """
    _require_room(comm, view)
    base, n = comm.min(int(particles.level.min(initial=255))), view.pixels
    left, right, bottom, _ = view.extent(box)
    pixel = (right - left) / n
    image = np.full((n, n), base, np.uint8)
    # Split cells that are larger than a pixel are marked on grids that start at the view's corner.
    large = [level for level in range(base, POSITION_BITS) if box.size / 2**level > pixel]
    centres = to_fixed_point(np.add.outer([left, bottom], (np.arange(n) + 0.5) * pixel) / box.size)
    split = {level: np.zeros((n + 2, n + 2), bool) for level in large if level}

    def cells(flat: np.ndarray, level: int) -> np.ndarray:
        shift = POSITION_BITS - level
        return np.minimum(((flat >> shift) - (centres[:, :1] >> shift)) & (2**level - 1), n + 1)

    for x, chunk in _slab(particles, box, view):
        i, j = x.astype(np.int64)
        shown = (i < n) & (j < n)
        np.maximum.at(image.reshape(-1), (j * n + i)[shown], chunk.level[shown])
        flat = chunk.position.T[view.axes[:2]]
        for level, marks in split.items():
            i, j = cells(flat.compress(chunk.level > level, axis=1), level)
            marks[j, i] = True
    for level, marks in split.items():
        i, j = cells(centres, level)
        image = np.maximum(image, marks[j][:, i] * np.uint8(level + 1))
    return comm.max(image.astype(np.int32))
