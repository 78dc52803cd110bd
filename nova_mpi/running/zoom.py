"""`nova-mpi zoom`: the parameters that run one halo again, with more particles."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.particles import offsets, to_fixed_point
from nova_mpi.halos.properties import overdensities, radius_of
from nova_mpi.initial_conditions.generated import GaussianStart
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.resources import Nodes, run_footprint
from nova_mpi.initial_conditions.zoom.region import DIRECTIONS, extent
from nova_mpi.io import names
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.overrides import validate
from nova_mpi.parameters.schema import DEEPEST_LEVEL
from nova_mpi.refinement.rule import default_base_level
from nova_mpi.statistics.runs import Run

# In the zoom's finest spacings, but one of the parent's at least. With less, matter of the parent's
# resolution lies so near that mergers change their timing. Deeper zooms have buffer shells there.
_PADDING = 6
_OUTER_SIDE = 128  # far from the region, no finer a lattice than this is needed for the tides
_SECOND_ORDER_START = 0.02


def zoom_file(
    comm: Comm, path: Path, row: int, levels: int, radius: float, nodes: Nodes | None = None
) -> str:
    """The text of a parameter file, for a halo of the run at `path`. Collective.

    The region holds all that ends within `radius` times the halo's R200c. The zoom must fit in
    the memory of this job, or of `nodes`.
    """
    run = Run(comm.on_root(lambda: _last_with_catalogue(path)), comm=comm)
    start, halos = _seeded_start(run), run.catalogue.halos
    if not 0 <= row < len(halos):
        rows = f"rows 0 to {len(halos) - 1}" if len(halos) else "no halo"
        raise InputError(f"{path}: --halo: there is no row {row}: the catalogue has {rows}")
    region = _region(run, start, row, radius)
    table = _sections(run, start, levels)
    table["output"]["directory"] = f"{run.directory.resolve().name}_halo{row}_zoom{levels}"
    padding = max(1, _PADDING * 0.5**levels) * start.finest_spacing
    table["zoom"]["padding"] = float(f"{padding:.4g}")
    x, y, z = halos["position"][row]
    points = "".join(f"    {point},\n" for point in region)
    text = (
        f"# Halo {row} of {run.snapshot.name}, again with {8**levels} times the particles.\n"
        f"# At a = {run.box.a:g} it had M200c = {halos['m200c'][row]:.3e} Msun/h, and was at "
        f"({x:.4g}, {y:.4g}, {z:.4g}) Mpc/h.\n\n{tomli_w.dumps(table)}region = [\n{points}]\n"
    )
    table["zoom"]["region"] = region
    _check(comm, validate(table, {}, str(path), {"zoom.levels": "--levels"}, Path.cwd()), nodes)
    return text


def _last_with_catalogue(path: Path) -> Path:
    snapshots = names.list_snapshots(path) if path.is_dir() else {}
    listed = [index for index, name in snapshots.items() if names.catalogue_path(name).exists()]
    return snapshots[max(listed)] if listed else path


def _seeded_start(run: Run) -> GaussianStart:
    runs = run.provenance.runs
    kind = runs[0].initial_conditions.kind if runs else "file"
    if kind != "gaussian" or not isinstance(run.start, GaussianStart):
        origin = "were read from a file" if kind == "file" else f'are of kind "{kind}"'
        raise InputError(
            f"{run.snapshot}: initial_conditions.kind: the run's initial conditions {origin}, so "
            'they have no seed to make finer ones from. A zoom needs a parent of kind "gaussian"'
        )
    return run.start


def _region(run: Run, start: GaussianStart, row: int, radius: float) -> list[list[float]]:
    """The outermost unperturbed positions of the halo's members and surroundings, in Mpc/h."""
    (particles, box), halo = run.contents, run.catalogue.halos[row]
    centre = to_fixed_point(halo["position"] / box.size)
    # A subhalo may have no R200c of its own.
    size = np.fmax(halo["r200c"], radius_of(halo["mass"], overdensities(box)["200c"]))
    near = (offsets(particles.position, centre) ** 2).sum(axis=1) < (radius * size / box.size) ** 2
    ids = particles.ids[near | np.isin(particles.ids, run.catalogue.members(row))]
    points = halo["position"] + box.size * offsets(start.unperturbed(ids), centre)
    points = _outermost(np.concatenate(run.comm.allgather(_outermost(points))))
    return [[float(f"{x:.7g}") for x in point] for point in points]


def _outermost(points: np.ndarray) -> np.ndarray:
    """Those that set a region's bounds. They are sorted first, so that ties fall one way."""
    points = np.unique(points, axis=0)
    return points[sorted({extent(points, d).argmax() for d in DIRECTIONS if len(points)})]


def _sections(run: Run, start: GaussianStart, levels: int) -> dict[str, Any]:
    """The parent's keys, with those changed that a zoom must change. `zoom` comes last."""
    first, last = start.parameters, run.provenance.runs[-1]
    table = last.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
    table |= first.model_dump(
        mode="json", exclude_none=True, include={"cosmology", "initial_conditions"}
    )
    table.setdefault("output", {}).pop("overwrite", None)

    settings = table["initial_conditions"]
    settings.pop("glass_file", None)
    if settings.pop("load") != "lattice":
        log.warning("the parent began on a glass, and the zoom begins on lattices")
    if settings["lpt_order"] > 2:
        settings |= {"lpt_order": 2, "a_start": min(start.a, _SECOND_ORDER_START)}
        log.warning(f"a zoom has no 3LPT: it begins with 2LPT, at a = {settings['a_start']:g}")

    outer = first.zoom.outer_levels
    while (side := start.n >> outer) % 2 == 0 and side >= 2 * _OUTER_SIDE:
        outer += 1
    mesh = table.setdefault("mesh", {})
    base = mesh.pop("base_level", None)
    if last.gravity.solver == "mesh":
        table["refinement"] = {"rule": last.refinement.rule, **table.get("refinement", {})}
        mesh["max_level"] = min(last.mesh.max_level + levels, DEEPEST_LEVEL)
        if base not in (None, default_base_level(last, run.box)):
            mesh["base_level"] = max(2, base - outer + first.zoom.outer_levels)

    table.pop("zoom", None)
    zoom = first.zoom.model_dump(exclude={"region"})
    return table | {"zoom": zoom | {"levels": first.zoom.levels + levels, "outer_levels": outer}}


def _check(comm: Comm, parameters: Parameters, nodes: Nodes | None) -> None:
    start = open_start(comm, parameters, run_footprint(parameters), nodes)
    log.info(f"the zoom has {start.count:,} particles")
    if start.files:
        try:
            _ = start.provenance
        except InputError as error:  # a longer table mends it, so the file is still of use
            log.warning(f"the zoom needs another table: {error}")
