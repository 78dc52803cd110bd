"""A run's output directory, and its small files."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from nova_mpi import __version__
from nova_mpi.core.errors import InputError
from nova_mpi.io import names
from nova_mpi.io.atomic import atomic
from nova_mpi.io.steps_table import drop_steps_after
from nova_mpi.parallel.comm import Comm
from nova_mpi.parameters import Parameters

FORMAT_VERSION = 1  # of parameters.toml, steps.csv and status together

TITLE = "# Every parameter as used by nova-mpi"  # how a saved parameter file begins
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

    def save_parameters(self, parameters: Parameters) -> None:
        header = f"{TITLE} {__version__}. Run directory format {FORMAT_VERSION}."
        self.write(names.PARAMETERS, f"{header}\n\n{parameters.to_toml()}")

    def check_resumable(self) -> str | None:
        """Returns the class name of the user's own refinement rule, if the run had one."""

        def read() -> str:
            if not self.parameter_file.is_file():
                raise InputError(f"{self.path}: no run to resume: it holds no {names.PARAMETERS}")
            return self.parameter_file.read_text(encoding="utf-8", errors="replace")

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
        self.write(names.STATUS, status + "\n")

    def snapshots(self) -> dict[int, Path]:
        """The first piece of each whole snapshot, by its number."""
        return self.comm.on_root(lambda: names.list_snapshots(self.path))

    def rewind(self, step: int) -> None:
        """Drops what a killed job left after `step`: half-written files, frames and steps."""

        def drop() -> None:
            delete([*self.path.glob(".*.partial"), *self.checkpoints.glob(".*.partial")])
            delete([path for n, path in names.list_frames(self.path).items() if n > step])
            drop_steps_after(self.steps_file, step)

        self.comm.on_root(drop)

    def write(self, name: str, text: str) -> None:
        def write() -> None:
            with atomic(self.path / name) as temporary:
                temporary.write_text(text, encoding="utf-8")

        self.comm.on_root(write)


def delete(paths: Iterable[Path]) -> None:
    """Of a link, only the link goes."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
