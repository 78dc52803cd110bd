"""One rank's share of one catalogue."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nova_mpi.halos.segments import ranges
from nova_mpi.io.catalogue import HALO, CatalogueFile
from nova_mpi.io.merger_trees import NODE
from nova_mpi.parallel.comm import Comm

MOST_TRACERS = 1 << 14  # of a halo: a larger one is followed by every n-th member
_CHUNK = 1 << 18  # members that are read at a time


class Tracers(NamedTuple):
    """Members by which halos are followed, halo by halo."""

    ids: np.ndarray
    halo: np.ndarray  # its number
    place: np.ndarray  # among the members, from the centre outwards
    size: np.ndarray  # of the halo

    @property
    def stride(self) -> np.ndarray:
        """The members that each stands for."""
        return -(-self.size // MOST_TRACERS)

    def select(self, rows: np.ndarray) -> "Tracers":
        return Tracers(*(column[rows] for column in self))


class Epoch:
    """Halos have numbers, over all snapshots: those of this one are `first` + their rows."""

    def __init__(self, comm: Comm, file: CatalogueFile, snapshot: int, first: int) -> None:
        """Reads the rows. It is not collective."""
        self._file, offsets = file, file.halo_column("SubhaloOffset")
        shares = (offsets[-1] + 1 if len(offsets) else 0) * (comm.rank + np.arange(2)) // comm.size
        start, stop = np.searchsorted(offsets, shares)
        self._halos = halos = file.rows("Subhalo", slice(start, stop))
        self.numbers = first + np.arange(start, stop)
        self.nodes = nodes = np.zeros(len(halos), NODE)
        for name in set(NODE.names or ()) & set(HALO.names or ()):
            nodes[name] = halos[name]
        nodes["snapshot"], nodes["a"], nodes["row"] = snapshot, file.box.a, self.numbers - first
        nodes["is_subhalo"] = halos["host"] >= 0
        groups = file.halo_column("SubhaloGroupNr")
        nodes["first_in_group"] = first + np.searchsorted(groups, halos["group"])
        nodes["group_m200c"] = halos["m200c"] * (nodes["first_in_group"] == self.numbers)
        for chunk in self._chunks():
            centres = chunk.select(chunk.place == 0)
            nodes["central_id"][centres.halo - first - start] = centres.ids

    def members(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of IDs, and of rows of (halo, place, the halo's size). One at least."""
        return ((chunk.ids, np.column_stack(chunk[1:])) for chunk in self._chunks())

    def tracers(self) -> Tracers:
        chunks = (chunk.select(chunk.place % chunk.stride == 0) for chunk in self._chunks())
        return Tracers(*map(np.concatenate, zip(*chunks, strict=True)))

    def _chunks(self) -> Iterator[Tracers]:
        starts, sizes = self._halos["offset"], self._halos["size"]
        low, high = (starts[0], starts[-1] + sizes[-1]) if len(starts) else (0, 0)
        for start in range(low, max(high, low + 1), _CHUNK):
            stop = min(start + _CHUNK, high)
            begins = starts.clip(start, stop)
            counts = (starts + sizes).clip(start, stop) - begins
            rows, halo = ranges(begins, counts), np.repeat(np.arange(len(starts)), counts)
            ids = self._file.ids(slice(start, stop))[rows - start]
            yield Tracers(ids, self.numbers[halo], rows - starts[halo], sizes[halo])
