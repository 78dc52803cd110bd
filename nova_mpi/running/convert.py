"""`nova-mpi convert`: a snapshot in another code's format."""

from collections.abc import Sequence
from pathlib import Path

from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.io.converted.gadget import Gadget1, Gadget4
from nova_mpi.io.converted.swift import Swift
from nova_mpi.io.converted.writer import Options, Writer
from nova_mpi.io.names import PARAMETERS, list_products
from nova_mpi.io.overwriting import endangered, refuse_to_replace
from nova_mpi.io.own_group import Maker
from nova_mpi.statistics.runs import Run

WRITERS: dict[str, type[Writer]] = {"gadget1": Gadget1, "gadget4": Gadget4, "swift": Swift}


def convert(
    snapshot: Path, to: str, output: Path, options: Options, overrides: Sequence[str] = ()
) -> None:
    """Collective."""
    run = Run(snapshot, overrides=overrides)
    comm, source = run.comm, run.snapshot
    particles, box = run.contents
    maker = Maker(run.parameters.to_toml() if run.parameters else "", run.provenance.record())
    writer = WRITERS[to](comm, particles, box, maker, options)
    paths = writer.paths(output)
    inputs = [source, *(parameters.initial_conditions.path for parameters in run.provenance.runs)]
    comm.on_root(lambda: _make_room(output, paths, inputs))
    writer.write(output)
    log.info(f"wrote {paths[0]}\n{writer.advice()}")
    if to != "swift" and not box.cosmology.is_plain:
        log.warning(f"Gadget and AHF take the background for plain ΛCDM, but it is {box.cosmology}")


def _make_room(output: Path, pieces: list[Path], inputs: list[Path | None]) -> None:
    if output.is_dir():
        raise InputError(f"{output}: is a directory; --output names a file")
    refuse_to_replace(pieces, inputs)
    is_run = (output.parent / PARAMETERS).exists()
    if is_run and (file := endangered(pieces, list_products(output.parent))):
        raise InputError(f"{file}: belongs to a run; --output will not overwrite it")
    if output not in pieces and output.exists():
        raise InputError(f"{output}: exists, and would be opened in place of the new pieces")
    output.parent.mkdir(parents=True, exist_ok=True)
