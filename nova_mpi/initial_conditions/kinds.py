"""The one way to open a run's start. A new kind is a `Start`, and an entry in `KINDS`."""

from nova_mpi.core.errors import NovaError
from nova_mpi.core.log import log
from nova_mpi.initial_conditions.from_files import FileStart
from nova_mpi.initial_conditions.generated import GaussianStart, WaveStart
from nova_mpi.initial_conditions.provenance import Provenance
from nova_mpi.initial_conditions.resources import START_ONLY, Footprint, Nodes
from nova_mpi.initial_conditions.start import Start
from nova_mpi.initial_conditions.zoom.start import ZoomStart
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.output_times import fit_outputs

KINDS: dict[str, type[Start]] = {
    "file": FileStart,
    "gaussian": GaussianStart,
    "valinia": WaveStart,
    "pancake": WaveStart,
}


def open_start(
    comm: Comm,
    parameters: Parameters,
    footprint: Footprint = START_ONLY,
    nodes: Nodes | None = None,
    kept: Provenance | None = None,
) -> Start:
    """Makes the quick checks, such as that `footprint` fits in the memory of the job or of `nodes`.

    Collective. It writes nothing.
    """
    kind = ZoomStart if parameters.zoom.levels else KINDS[parameters.initial_conditions.kind]
    start = kind(comm, parameters, kept)
    fit_outputs(parameters, start.cosmology, start.a)
    start.require_memory(footprint, nodes)
    return start


def first_start(comm: Comm, provenance: Provenance, count: int) -> Start | None:
    """The start whose `count` particles are the Lagrangian positions, if it can still be had.

    For a run that began at another's snapshot, it is the start of that other. Collective.
    """
    causes = []
    for parameters in provenance.runs:
        try:
            start = open_start(comm, parameters, kept=provenance)
            if start.count != count:  # as when a script has thinned a snapshot
                causes.append(f"their run began with {start.count} particles, not {count}")
            elif not start.is_lagrangian:
                causes.append(f"{start.files[0]} is a snapshot, at a = {start.a:g}")
            else:
                _ = start.box, start.provenance  # so that a file or table that is gone shows now
                return start
        except NovaError as error:
            causes.append(str(error))
    if causes:
        log.warning(f"the particles' first positions are unknown: {causes[0]}")
    return None
