"""When new output may take the place of old. It never takes that of an input.

One rank calls these functions.
"""

from collections.abc import Iterator
from pathlib import Path

from nova_mpi.io import names
from nova_mpi.io.overwriting import endangered
from nova_mpi.io.run_directory import TITLE, delete
from nova_mpi.parameters import Parameters


def refuse_to_replace_run(parameters: Parameters) -> None:
    """Raises an error if a new run would destroy something that the user has not given up."""
    directory = parameters.output.directory
    earlier = names.list_products(directory)
    refuse_to_lose_inputs(parameters, earlier + names.list_stop_files(directory))
    if earlier and not parameters.output.overwrite:
        raise parameters.error(
            "output.directory",
            f"{directory} holds an earlier run ({earlier[0].relative_to(directory)}). Choose "
            "another directory, continue that run with `nova-mpi resume`, or set "
            "output.overwrite = true",
        )


def clear_run(directory: Path) -> None:
    """Deletes an earlier run's files, and nothing else."""
    delete(names.list_products(directory) + names.list_stop_files(directory))


def refuse_to_lose_inputs(parameters: Parameters, doomed: list[Path]) -> None:
    for what, path in _inputs(parameters):
        if file := endangered(doomed, [path]):
            raise parameters.error(
                "output.overwrite" if parameters.output.overwrite else "output.directory",
                f"writing to {parameters.output.directory} would delete {what}: {file} is the "
                "input. Choose another directory",
            )


def _inputs(parameters: Parameters) -> Iterator[tuple[str, Path]]:
    for key, path in parameters.input_paths():
        yield "the initial conditions" if key == "initial_conditions.path" else key, path
    # A run's own copy may be run again, since the new run writes it back.
    source = parameters.source
    if source.is_file() and not source.read_bytes().startswith(TITLE.encode()):
        yield "the parameter file", source
