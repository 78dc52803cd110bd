"""Splitting one group into self-bound halos, one for each density peak.

The method is that of SUBFIND (Springel et al. 2001): lower a density threshold until two peaks
meet at a saddle, take the smaller as a candidate, and keep what is bound to it.
"""

from typing import NamedTuple

import numpy as np

from nova_mpi.compiled.jit import kernel
from nova_mpi.core.particles import Box, Particles, from_fixed_point, offsets
from nova_mpi.core.units import GRAVITY, HUBBLE
from nova_mpi.halos.search.boxes import nest_boxes
from nova_mpi.halos.search.links import root
from nova_mpi.halos.search.neighbours import nearest
from nova_mpi.halos.search.potential import potential
from nova_mpi.io.arrays import masses

NEIGHBOURS = 20
# A lower peak, over its saddle, may be Poisson noise: it counts only if it moves on its own.
MIN_CONTRAST = 5.0
# 2T/|W| from peculiar velocities. Below this, matter moves as one stream: it has yet to collapse.
COLD_STREAM = 0.2


class Clump(NamedTuple):
    """Particles about a centre, in physical units. The vectors are in single precision."""

    rows: np.ndarray  # in the group
    centre: int  # the row, in the group, where the potential is deepest
    mass: np.ndarray  # Msun/h
    r: np.ndarray  # from the centre, in physical Mpc/h
    v: np.ndarray  # peculiar, in km/s
    potential: np.ndarray  # (km/s)²

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("i,i...", self.mass, values) / self.mass.sum()

    def virial_ratio(self, v: np.ndarray) -> float:
        """2T/|W| for the velocities `v`, about their mean."""
        v = v - self.mean(v).astype(np.float32)
        return float(-2 * self.mean(np.einsum("ij,ij->i", v, v)) / self.mean(self.potential))

    def with_hubble_flow(self, box: Box) -> np.ndarray:
        v = self.r * np.float32(HUBBLE * box.cosmology.hubble(box.a))
        v += self.v
        return v


class Group:
    """The members of one friends-of-friends group. `softening` is in comoving Mpc/h."""

    def __init__(self, members: Particles, box: Box, softening: float) -> None:
        self.members, self.box, self.softening = members, box, softening
        self.mass = masses(members, box)
        boxes, k = nest_boxes(from_fixed_point(members.position)), min(NEIGHBOURS, members.size)
        self.neighbours = np.empty((members.size, k), np.int32)
        radius, self.density = nearest(boxes, self.mass, k, self.neighbours)
        radius **= 3
        self.density /= radius

    def clump(self, rows: np.ndarray) -> Clump:
        mass, densest = self.mass[rows], rows[self.density[rows].argmax()]
        r = offsets(self.members.position.take(rows, 0), self.members.position[densest])
        r *= self.box.size * self.box.a
        phi = potential(nest_boxes(r), mass, self.softening * self.box.a)
        phi *= GRAVITY
        deepest = phi.argmin()
        r -= r[deepest].copy()
        r = r.astype(np.float32)
        return Clump(rows, rows[deepest], mass, r, self._velocities(rows), phi)

    def _velocities(self, rows: np.ndarray) -> np.ndarray:
        v = self.members.momentum.take(rows, 0)
        v *= np.float32(self.box.velocity_unit)
        return v

    def halos(self, min_members: int, unbind: bool) -> list[Clump]:
        """The largest first. A particle belongs to the smallest halo that binds it. Call once."""
        by_density = np.argsort(-self.density, kind="stable")
        order, candidates = _candidates(by_density, self.neighbours, min_members)
        del by_density
        free = np.ones(len(order), bool)
        found = []
        for start, size, saddle in candidates:
            if size == len(order):
                del self.neighbours  # the whole group comes last, and needs their memory
            rows = np.sort(order[start : start + size])
            rows = rows[free[rows]]
            if len(rows) < min_members:
                continue
            high = saddle < 0 or self.density[rows].max() > MIN_CONTRAST * self.density[saddle]
            if unbind:
                halo = self._bound_part(rows, min_members)
                if halo and not high and self._moves_with_surroundings(halo, rows):
                    halo = None
            else:
                halo = self.clump(rows) if high else None
            if halo is not None:
                free[halo.rows] = False
                found.append(halo)
        return sorted(found, key=lambda halo: -len(halo.rows))

    def _moves_with_surroundings(self, halo: Clump, candidate: np.ndarray) -> bool:
        """In a cold medium every chance clump is bound, but so is much of what lies around it."""
        rim = np.setdiff1d(self.neighbours[halo.rows], candidate)
        kinetic = 0.5 * ((self._velocities(rim) - halo.mean(halo.v)) ** 2).sum(axis=1)
        return bool(3 * (kinetic + halo.potential.max() < 0).sum() > len(rim))

    def _bound_part(self, rows: np.ndarray, min_members: int) -> Clump | None:
        while len(rows) >= min_members:
            clump = self.clump(rows)
            energy = self._energies(clump, min_members)
            unbound = int((energy >= 0).sum())
            if unbound <= len(rows) // 500:
                # So few that their leaving no longer changes the potential.
                kept = energy < 0
                kept[rows == clump.centre] = True
                columns = list(clump[2:])
                centre = clump.centre
                del clump
                for i in range(len(columns)):  # one at a time, so that there is never a second copy
                    columns[i] = columns[i][kept]
                halo = Clump(rows[kept], centre, *columns)
                is_halo = kept.sum() >= min_members and halo.virial_ratio(halo.v) > COLD_STREAM
                return halo if is_halo else None
            # A third at most, since the frame is wrong while many intruders remain.
            leaving = min(unbound, max(1, len(rows) // 3))
            rows = rows[energy < np.partition(energy, -leaving)[-leaving]]
            del clump, energy
        return None

    def _energies(self, clump: Clump, min_members: int) -> np.ndarray:
        """In the frame of the deepest part, which passing matter pollutes least."""
        v, last = clump.with_hubble_flow(self.box), max(min_members, len(clump.rows) // 4) - 1
        weight = clump.mass * (clump.potential <= np.partition(clump.potential, last)[last])
        v -= np.einsum("i,ij", weight, v) / weight.sum()
        return 0.5 * np.einsum("ij,ij->i", v, v) + clump.potential


@kernel
def _candidates(
    by_density: np.ndarray, neighbours: np.ndarray, min_members: int
) -> tuple[np.ndarray, np.ndarray]:
    """An order of the particles, and rows of (start in it, size, saddle particle or −1).

    Each candidate comes after those nested in it, and the last is the whole group.
    """
    n = len(by_density)
    # Each region above the threshold is a chain from its head. Chains only ever grow at the tail.
    head, following = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    tail, size = np.empty(n, np.int32), np.ones(n, np.int32)
    found, count = np.empty((n + 1, 3), np.int64), 0
    for i in by_density:
        large = small = -1
        for j in neighbours[i]:
            if head[j] >= 0 and small < 0:
                large, small = root(head, j), large
        head[i] = tail[i] = i
        if small >= 0 and size[small] > size[large]:
            large, small = small, large
        for joining in (small, i):
            if large >= 0 and joining >= 0 and joining != large:
                if size[joining] >= min_members:
                    found[count, 0], found[count, 1], found[count, 2] = joining, size[joining], i
                    count += 1
                following[tail[large]], tail[large] = joining, tail[joining]
                head[joining] = large
                size[large] += size[joining]
    order, place, filled, largest = np.empty(n, np.int32), np.empty(n, np.int32), 0, -1
    for i in range(n):
        if head[i] == i and (largest < 0 or size[i] > size[largest]):
            largest = i
    for i in range(n):
        if head[i] == i:
            if i != largest and size[i] >= min_members:  # an island that no saddle joined
                found[count, 0], found[count, 1], found[count, 2] = i, size[i], -1
                count += 1
            j = i
            while j >= 0:
                order[filled], place[j] = j, filled
                filled, j = filled + 1, following[j]
    for row in range(count):
        found[row, 0] = place[found[row, 0]]
    found[count, 0], found[count, 1], found[count, 2] = 0, n, -1
    return order, found[: count + 1]
