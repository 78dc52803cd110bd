"""The merger trees of a run: gathering its catalogues, and making sure that they are one run's."""

from collections.abc import Sequence
from itertools import pairwise
from math import isclose
from pathlib import Path

import numpy as np

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.halos.merger_trees.forest import grow_forest
from nova_mpi.initial_conditions.provenance import read_provenance
from nova_mpi.io import names
from nova_mpi.io.catalogue import CatalogueFile, is_catalogue
from nova_mpi.io.formats import scan
from nova_mpi.io.merger_trees import write_trees
from nova_mpi.io.overwriting import prepare_file, refuse_to_replace
from nova_mpi.parallel.comm import Comm
from nova_mpi.statistics.products import save_halos
from nova_mpi.statistics.run_halos import lineage
from nova_mpi.statistics.runs import Run


def save_trees(comm: Comm, paths: Sequence[Path], output: Path | None = None) -> Path:
    """`paths` are runs' directories, snapshots or catalogues. Collective.

    A snapshot that has no catalogue gets one. By default the trees go beside the last catalogue.
    """
    sources = comm.on_root(lambda: _sources(paths))
    output = output or list(sources)[-1].with_name(names.TREES)
    comm.on_root(lambda: _prepare(output, sources))
    for catalogue, snapshot in sources.items():
        if snapshot and not comm.on_root(catalogue.exists):
            save_halos(Run(snapshot, comm=comm), catalogue)
    forest = grow_forest(comm, comm.on_root(lambda: _one_run(sources)))
    write_trees(comm, output, forest)
    halos = forest.halos.rows
    ends = halos["branch"] == halos["index"]
    counts = (halos["index"] == 0).sum(), len(halos), ends.sum(), (ends & halos["spurious"]).sum()
    summary = "{} trees hold {} halos on {} branches ({} spurious)".format(
        *comm.sum(np.array(counts))
    )
    log.info(f"wrote {output}: {summary}, from {len(sources)} snapshots")
    return output


def _sources(paths: Sequence[Path]) -> dict[Path, Path | None]:
    """The catalogues, which need not exist yet, and their snapshots if those are at hand."""
    found: dict[Path, Path | None] = {}
    for path in paths:
        if is_catalogue(path):
            found[path] = None
        elif (kept := names.list_catalogues(path)) or (path / names.PARAMETERS).exists():
            snapshots = {names.catalogue_path(s): s for s in names.list_snapshots(path).values()}
            found |= {name: snapshots.get(name) for name in sorted({*kept, *snapshots})}
        else:
            for snapshot in names.list_snapshots(path).values() or [scan(path).path]:
                found[names.catalogue_path(snapshot)] = snapshot
    if len(found) < 2:
        raise InputError(
            f"{' '.join(map(str, paths))}: merger trees need two snapshots at least, but there "
            f"{'is one' if found else 'are none'}. output.scale_factors says when a run writes them"
        )
    return found


def _prepare(output: Path, sources: dict[Path, Path | None]) -> None:
    refuse_to_replace([output], [*sources, *sources.values()])
    if is_catalogue(output) or output.resolve() in map(Path.resolve, sources):
        raise InputError(f"{output}: is a halo catalogue; --output will not overwrite it")
    prepare_file(output)


def _one_run(sources: dict[Path, Path | None]) -> list[CatalogueFile]:
    """The catalogues, in order of time."""
    files, makers = sorted(map(CatalogueFile, sources), key=lambda file: file.box.a), {}
    for file in files:
        makers[file] = stated = file.settings.get("run", "")
        if snapshot := sources[file.path]:
            makers[file] = lineage(read_provenance(snapshot, file.box.cosmology))
            if stated and stated != makers[file]:
                raise InputError(
                    f"{file.path}: it is of a different run than {snapshot}. "
                    f"`nova-mpi halos {snapshot}` replaces it"
                )
    for earlier, later in pairwise(files):
        one, other = earlier.box, later.box
        # A run that began at another's snapshot has that one's lineage before its own.
        for differs, what in (
            (one.particle_count != other.particle_count, "particle counts"),
            (not isclose(one.size, other.size, rel_tol=1e-4), "boxes"),
            (one.cosmology != other.cosmology, "cosmologies"),
            (makers[later] and not makers[later].startswith(makers[earlier]), "parameters"),
        ):
            if differs:
                raise InputError(
                    f"{earlier.path} and {later.path} are of different runs: their {what} differ"
                )
        if isclose(one.a, other.a, rel_tol=1e-6):
            raise InputError(f"{earlier.path} and {later.path} are both at a = {one.a:g}")
    return files
