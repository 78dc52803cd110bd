"""`nova-mpi ics`: the particles that a run would start from, as a snapshot."""

from pathlib import Path

from nova_mpi.core.log import log
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.saving import save_spectrum
from nova_mpi.io.lock import locked
from nova_mpi.io.names import INITIAL_CONDITIONS, PARAMETERS, existing_pieces, piece_paths
from nova_mpi.io.run_directory import delete
from nova_mpi.io.snapshot import write_snapshot
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters
from nova_mpi.running.replacing import refuse_to_lose_inputs


def write_initial_conditions(comm: Comm, parameters: Parameters) -> Path:
    """Returns the path of the first piece. Collective."""
    output = parameters.output
    path = output.directory / INITIAL_CONDITIONS
    with locked(comm, output.directory):
        earlier = comm.on_root(lambda: _earlier_pieces(parameters, path))
        start = open_start(comm, parameters)
        start.announce()
        # The spectrum that lies beside a run is that run's.
        if not comm.on_root((output.directory / PARAMETERS).exists):
            save_spectrum(start)
        particles, box = start.particles(), start.box
        first = write_snapshot(
            comm,
            path,
            particles,
            box,
            parameters.to_toml(),
            output.particles_per_file,
            provenance=start.provenance.record(),
        )
        written = piece_paths(path, -(-box.particle_count // output.particles_per_file))
        comm.on_root(lambda: delete(set(earlier) - set(written)))
    log.info(f"wrote {first}")
    return first


def _earlier_pieces(parameters: Parameters, path: Path) -> list[Path]:
    earlier = existing_pieces(path)
    refuse_to_lose_inputs(parameters, earlier)
    if earlier and not parameters.output.overwrite:
        raise parameters.error(
            "output.directory",
            f"{min(earlier)} exists. Choose another directory, or set output.overwrite = true",
        )
    return earlier
