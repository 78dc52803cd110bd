"""The subcommands halos and power: analysing a run."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nova_mpi.cli.options import (
    HeaderKeys,
    LinearPower,
    Mesh,
    Snapshot,
    WdmMass,
    output_option,
    positive,
    prepare_output,
)
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log
from nova_mpi.core.process import long_lived
from nova_mpi.io.names import catalogue_path, list_snapshots

app = typer.Typer()


@app.command()
def halos(
    snapshot: Snapshot,
    output: Annotated[Path | None, output_option("halos_NNN.hdf5 beside the snapshot")] = None,
    every: Annotated[bool, typer.Option("--all", help="For every snapshot of a run.")] = False,
    initial_conditions: Annotated[
        Path | None, typer.Option(help="For protohalo shapes. By default, the run's own.")
    ] = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linking_length: Annotated[
        float, typer.Option(max=1, callback=positive, help="In mean particle spacings.")
    ] = 0.2,
    min_members: Annotated[int, typer.Option(min=10, help="Of a group or a halo.")] = 20,
    unbind: Annotated[bool, typer.Option(help="Keep only self-bound particles in halos.")] = True,
    softening: Annotated[
        float, typer.Option(callback=positive, help="For binding energies, in mean spacings.")
    ] = 0.02,
    max_members: Annotated[
        int | None,
        typer.Option(min=1000, help="Split a larger group from a sample. By default, what fits."),
    ] = None,
    sorted_copy: Annotated[
        Path | None,
        typer.Option(help="A directory for a halo-sorted snapshot and catalogue, for pynbody."),
    ] = None,
) -> None:
    """Find halos and subhalos, flag the doubtful ones, and write a catalogue."""
    with long_lived():
        from nova_mpi.halos.settings import Settings
        from nova_mpi.parallel.comm import world
        from nova_mpi.statistics.products import save_halos, save_sorted
        from nova_mpi.statistics.runs import Run

    settings = Settings(linking_length, min_members, unbind, softening, max_members or 0)
    open_run = partial(
        Run, wdm_mass=wdm_mass, overrides=overrides or (), initial_conditions=initial_conditions
    )
    if every:
        if output or sorted_copy:
            raise InputError("--all: it writes many catalogues, and takes no -o or --sorted-copy")
        if not (snapshots := world().on_root(lambda: list_snapshots(snapshot))):
            raise InputError(f"{snapshot}: --all needs a run's directory, but no snapshot is there")
        for path in snapshots.values():
            save_halos(open_run(path), catalogue_path(path), settings)
        return
    run = open_run(snapshot)
    output = output or catalogue_path(run.snapshot)
    prepare_output(run, output)
    if sorted_copy and sorted_copy.resolve() in (run.directory.resolve(), output.resolve()):
        raise InputError(f"--sorted-copy: {sorted_copy} must be a directory of its own")
    found = save_halos(run, output, settings)
    if sorted_copy:
        save_sorted(run, found, sorted_copy)
    elif "fof_subhalo_tab_" in output.name:
        log.warning(f"pynbody cannot open {output}: it needs the files that --sorted-copy writes")


@app.command()
def power(
    snapshot: Snapshot,
    output: Annotated[Path, output_option("power.txt")] = Path("power.txt"),
    mesh: Mesh = None,
    wdm_mass: WdmMass = None,
    overrides: HeaderKeys = None,
    linear_power: LinearPower = None,
) -> None:
    """Write the matter power spectrum as a table: k, P, modes and linear theory."""
    from nova_mpi.statistics.products import save_power
    from nova_mpi.statistics.runs import Run

    run = Run(snapshot, wdm_mass=wdm_mass, overrides=overrides or (), linear_power=linear_power)
    prepare_output(run, output)
    save_power(run, output, mesh)
