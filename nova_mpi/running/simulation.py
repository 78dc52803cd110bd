"""A whole run: parameters → initial conditions → leapfrog steps → snapshots → analysis."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nova_mpi import __version__
from nova_mpi.core.errors import InputError
from nova_mpi.core.log import log, start_logging
from nova_mpi.core.particles import Box
from nova_mpi.domain.store import ParticleStore
from nova_mpi.gravity.choice import complete_gravity
from nova_mpi.gravity.tree.settings import describe_tree
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.provenance import Provenance, kept_provenance
from nova_mpi.initial_conditions.resources import run_footprint
from nova_mpi.initial_conditions.saving import save_spectrum
from nova_mpi.integrator.leapfrog import Leapfrog
from nova_mpi.io.checkpoint import read_newest_checkpoint
from nova_mpi.io.lock import locked
from nova_mpi.io.own_group import Record
from nova_mpi.io.run_directory import RunDirectory
from nova_mpi.parallel.backends import choose_fft
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.failure import failing_together
from nova_mpi.parallel.launch import join_job
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.output_times import check_expansion, fit_outputs
from nova_mpi.refinement.rule import RefinementRule, Rule, make_rule, name_of
from nova_mpi.running.engine import resume_engine, start_engine
from nova_mpi.running.loop import Result, evolve
from nova_mpi.running.marks import with_marks
from nova_mpi.running.parameter_file import load_parameters
from nova_mpi.running.recorder import Recorder
from nova_mpi.running.replacing import clear_run, refuse_to_replace_run
from nova_mpi.running.requeue import note_job, was_interrupted
from nova_mpi.running.restart import (
    as_asked_again,
    keep_past_outputs,
    past_outputs,
    refuse_new_physics,
)
from nova_mpi.running.stopping import Watch


def run(
    parameters: str | Path | Parameters,
    overrides: Sequence[str] = (),
    rule: RefinementRule | None = None,
) -> Result:
    """Runs a simulation. Under mpirun, call it on every rank.

    `parameters` is a parameter file, or what `load_parameters` made of one. Each of `overrides`
    is `section.key=value`. `rule` takes the place of `refinement.rule`.

    In a SLURM job that has been requeued, it continues the run that the job had begun.

    Bad input raises `InputError` on every rank. An exception on some ranks alone aborts the job.
    """
    with _job() as (comm, watch):
        parameters = _load(comm, parameters, overrides)
        directory = RunDirectory(comm, parameters.output.directory)
        with locked(comm, directory.path):
            if comm.on_root(lambda: was_interrupted(directory.path)):
                log.info(f"this job was requeued: it continues the run in {directory.path}")
                _check_resumable(directory, rule)
                saved = _load(comm, directory.parameter_file, ())
                parameters = as_asked_again(saved, parameters)
                note_job(directory)
                return _continue(directory, saved, parameters, rule, watch)
            comm.on_root(partial(refuse_to_replace_run, parameters))
            parameters, leapfrog, provenance = _begin(comm, parameters, rule)
            comm.on_root(lambda: clear_run(directory.path))
            directory.save_parameters(parameters)
            note_job(directory)
            recorder = Recorder(directory, parameters, leapfrog, watch, provenance=provenance)
            return evolve(parameters, leapfrog, recorder)


def resume(
    directory: str | Path, overrides: Sequence[str] = (), rule: RefinementRule | None = None
) -> Result:
    """Continues a run from its newest whole checkpoint, on any number of ranks.

    A run that wrote no checkpoint starts again, and keeps the snapshots that it has. Later
    `output.scale_factors` extend a run. One that began with a `rule` needs the same again.
    """
    with _job() as (comm, watch):
        place = RunDirectory(comm, Path(directory).resolve())
        _check_resumable(place, rule)
        with locked(comm, place.path):
            saved, parameters = (_load(comm, place.parameter_file, o) for o in ((), overrides))
            return _continue(place, saved, parameters, rule, watch)


def _check_resumable(directory: RunDirectory, rule: RefinementRule | None) -> None:
    if (rule_name := directory.check_resumable()) != name_of(rule):
        raise InputError(
            f"{directory.parameter_file}: refinement.rule: the run began with "
            f"{rule_name or 'a built-in rule'}; pass nova_mpi.resume the same `rule`"
        )


def _continue(
    directory: RunDirectory,
    saved: Parameters,
    parameters: Parameters,
    rule: RefinementRule | None,
    watch: Watch,
) -> Result:
    parameters, leapfrog, provenance, seconds = _pick_up(directory, saved, parameters, rule)
    directory.rewind(leapfrog.steps)
    directory.save_parameters(parameters)
    recorder = Recorder(directory, parameters, leapfrog, watch, seconds, provenance)
    return evolve(parameters, leapfrog, recorder)


def _begin(
    comm: Comm, parameters: Parameters, rule: RefinementRule | None, kept: Provenance | None = None
) -> tuple[Parameters, Leapfrog, Record]:
    """The integrator at the initial conditions, the completed parameters, and the provenance."""
    parameters = choose_fft(comm, _naming(parameters, rule))
    start = open_start(comm, parameters, run_footprint(parameters), kept=kept)
    start.announce()
    save_spectrum(start)
    particles, box = start.particles(), start.box
    parameters = complete_gravity(fit_outputs(parameters, box.cosmology, box.a), box)
    chosen = make_rule(parameters, rule)
    _announce(comm, parameters, box, chosen)
    store = ParticleStore(comm, with_marks(start, chosen, particles))
    del particles  # or they would outlive the store's move to larger arrays
    return parameters, start_engine(parameters, box, store, chosen), start.provenance.record()


def _pick_up(
    directory: RunDirectory, saved: Parameters, parameters: Parameters, rule: RefinementRule | None
) -> tuple[Parameters, Leapfrog, Record | None, float]:
    """As `_begin`, but at the newest checkpoint. Also returns the wall time that led to it."""
    comm = directory.comm
    if parameters.output.directory not in (saved.output.directory, directory.path):
        raise parameters.error("output.directory", "move or copy the directory, then resume there")
    parameters = parameters.replace("output", directory=directory.path)
    before = saved.model_dump(mode="json")
    checkpoint = read_newest_checkpoint(comm, directory.checkpoints)
    a = checkpoint.box.a if checkpoint else 0.0
    refuse_new_physics(parameters, checkpoint.parameters if checkpoint else before)
    parameters = keep_past_outputs(parameters, past_outputs(directory, checkpoint), a)
    if checkpoint is None:
        log.warning(f"{directory.path}: no checkpoint yet: starting from the initial conditions")
        # The snapshots that stay have the spectrum that was read then.
        first = directory.snapshots().get(0)
        kept = comm.on_root(lambda: kept_provenance(first) if first else None)
        return *_begin(comm, parameters, rule, kept), 0.0

    box, provenance, seconds = checkpoint.box, checkpoint.provenance, checkpoint.wall_seconds
    parameters = choose_fft(comm, _naming(parameters, rule))
    check_expansion(parameters, box.cosmology)
    chosen = make_rule(parameters, rule)
    _announce(comm, parameters, box, chosen)
    log.info(f"resuming after step {checkpoint.step}")
    store, scalars, records = (
        ParticleStore(comm, checkpoint.particles),
        checkpoint.scalars,
        checkpoint.mesh,
    )
    del checkpoint
    assert isinstance(records, np.ndarray)
    return (
        parameters,
        resume_engine(parameters, box, store, chosen, scalars, records),
        provenance,
        seconds,
    )


@contextmanager
def _job() -> Iterator[tuple[Comm, Watch]]:
    comm = join_job()
    if not log.handlers:
        start_logging(comm.is_root)
    watch = Watch()
    # A caller's script has already loaded libraries, which no longer read the environment.
    threads = 1 if os.environ["OMP_NUM_THREADS"] == "1" else None
    with failing_together(comm), watch.catching_signals(), threadpool_limits(threads):
        yield comm, watch


def _load(comm: Comm, source: str | Path | Parameters, overrides: Sequence[str]) -> Parameters:
    if not isinstance(source, Parameters):
        return comm.on_root(lambda: load_parameters(source, overrides))
    if overrides:
        raise InputError("overrides need a parameter file: give them to load_parameters instead")
    return source


def _naming(parameters: Parameters, rule: RefinementRule | None) -> Parameters:
    """So that the files of a run with a user's rule do not pass for those of a built-in one."""
    return parameters if rule is None else parameters.replace("refinement", user_rule=name_of(rule))


def _announce(comm: Comm, parameters: Parameters, box: Box, rule: Rule) -> None:
    mesh = parameters.mesh
    method = f"rule {rule.name}, levels {mesh.base_level} to {mesh.max_level}, {mesh.fft} FFT"
    if parameters.gravity.solver == "tree":
        method = "\n".join(describe_tree(parameters, box))
    log.info(
        f"nova-mpi {__version__} on {comm.size} rank{'s' * (comm.size > 1)}: "
        f"{box.particle_count} particles in {box.size:g} Mpc/h, "
        f"a = {box.a:g} to {parameters.output.scale_factors[-1]:g}\n{method}"
    )
