"""A run's output directory: who may write to it, and its small files."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from socket import gethostname

from nova_mpi import __version__
from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.core.log import log
from nova_mpi.io import names
from nova_mpi.io.atomic import atomic
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters

FORMAT_VERSION = 1  # of parameters.toml, steps.csv and status together

_HEADER = "# Every parameter as used by nova-mpi {}. Run directory format {}.\n"
# Release 0.1 named a user's rule in a comment.
_USER_RULE = r'^(?:user_rule = "|# In place of refinement.rule, .* class )([^"\n]+)'


class RunDirectory:
    """Every method is collective. Rank 0 does the work."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self.comm = comm
        self.path = path
        self.checkpoints = path / names.CHECKPOINTS
        self.parameter_file = path / names.PARAMETERS
        self.steps_file = path / names.STEPS

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other jobs out. The lock ends with the process, however that ends."""
        with ExitStack() as stack:
            self.comm.on_root(lambda: self._lock(stack))
            yield

    def _lock(self, stack: ExitStack) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((self.path / names.LOCK).open("a+b", buffering=0))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            holder = file.read().decode(errors="replace")
            raise NovaError(f"{self.path}: another job is writing here ({holder})") from None
        except OSError as error:
            log.warning(f"{self.path}: no lock keeps a second job out: {error.strerror}")
        file.truncate(0)
        file.write(f"process {os.getpid()} on {gethostname()}".encode())

    def refuse_to_overwrite(self, parameters: Parameters) -> None:
        """Raises an error if a new run would destroy something that the user has not given up."""
        earlier = self.comm.on_root(lambda: names.list_products(self.path))
        if earlier and not parameters.output.overwrite:
            raise parameters.error(
                "output.directory",
                f"{self.path} holds an earlier run ({earlier[0].name}). Choose another directory, "
                "continue that run with `nova-mpi resume`, or set output.overwrite = true",
            )
        if (source := parameters.initial_conditions.path) in earlier:
            raise parameters.error(
                "output.overwrite", f"would delete the initial conditions, {source}"
            )

    def clear(self) -> None:
        """Deletes an earlier run's files, and nothing else."""
        self.comm.on_root(lambda: _delete(names.list_products(self.path) + self._stop_files()))

    def save_parameters(self, parameters: Parameters) -> None:
        header = _HEADER.format(__version__, FORMAT_VERSION)
        self._write(self.parameter_file, f"{header}\n{parameters.to_toml()}")

    def check_resumable(self) -> str | None:
        """Returns the class name of the user's own refinement rule, if the run had one."""

        def read() -> str:
            if not self.parameter_file.is_file():
                raise InputError(f"{self.path}: no run to resume: it holds no parameters.toml")
            return self.parameter_file.read_text(errors="replace")

        text = self.comm.on_root(read)
        version = re.search(r"Run directory format (\d+)", text)
        if version and int(version[1]) > FORMAT_VERSION:
            raise InputError(
                f"{self.parameter_file}: run directory format {version[1]} is newer than this "
                f"release can read ({FORMAT_VERSION}). Upgrade nova-mpi"
            )
        rule = re.search(_USER_RULE, text, re.MULTILINE)
        return rule[1] if rule else None

    def set_status(self, status: str) -> None:
        """One word, for job scripts."""
        self._write(self.path / names.STATUS, status + "\n")

    def snapshot_path(self, index: int) -> Path:
        return names.snapshot_path(self.path, index)

    def find_snapshot(self, index: int) -> Path | None:
        """The first piece of a snapshot that is whole."""
        return self.comm.on_root(lambda: names.list_snapshots(self.path).get(index))

    def take_stop_file(self) -> bool:
        """Whether the user has asked the run to stop. A request counts once."""

        def take() -> bool:
            requests = self._stop_files()
            _delete(requests)
            return bool(requests)

        return self.comm.on_root(take)

    def _stop_files(self) -> list[Path]:
        return [self.path / name for name in names.STOP_FILES if (self.path / name).is_file()]

    def rewind(self, step: int) -> None:
        """Drops what a killed job left after `step`: half-written files and rows of steps.csv."""

        def drop() -> None:
            _delete([*self.path.glob(".*.partial"), *self.checkpoints.glob(".*.partial")])
            with self.steps_file.open("a+b") as file:
                file.seek(0)
                length = 0
                for line in file:
                    first = line.split(b",")[0]
                    if not line.endswith(b"\n") or (first.isdigit() and int(first) > step):
                        break
                    length += len(line)
                file.truncate(length)

        self.comm.on_root(drop)

    def append_step(self, row: Mapping[str, object]) -> None:
        def append() -> None:
            try:
                with self.steps_file.open("a") as file:
                    if file.tell() == 0:
                        print(*row, sep=",", file=file)
                    print(*row.values(), sep=",", file=file)
            except OSError as error:
                raise NovaError(f"{self.steps_file}: cannot write: {error.strerror}") from None

        self.comm.on_root(append)

    def _write(self, path: Path, text: str) -> None:
        def write() -> None:
            with atomic(path) as temporary:
                temporary.write_text(text)

        self.comm.on_root(write)


def _delete(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
