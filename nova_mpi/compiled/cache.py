"""A cache of compiled kernels that a thousand ranks can share on a network file system.

Numba's own creates a file for each kernel at import, writes its index before its data, and falls
back on the installation. Here an entry is one file with a checksum, which appears by a rename,
and a process that finds what it needs neither writes nor locks.

This takes numba's private interfaces. If they change, kernels are compiled anew in each job.
"""

import fcntl
import functools
import hashlib
import os
import pickle
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

from nova_mpi.compiled.cache_directory import create
from nova_mpi.core.log import log

_DIGEST_BYTES = 32


class KernelCache:
    """What numba's dispatcher expects of a cache."""

    cache_path = None

    def __init__(self, function: Any, directories: list[Path]) -> None:
        self._function, self._directories = function, directories
        self._lock = ExitStack()

    def attach(self, dispatcher: Any) -> None:
        def compile_and_unlock(signature: Any) -> Any:
            with self._lock:  # also if the compiler fails, or the others would wait for ever
                return compile_(signature)

        with _private_interfaces():
            # Now, since the file may be edited while a job runs.
            self._source = _file_digest(self._function.__code__.co_filename)
            compile_, _ = dispatcher.compile, dispatcher._cache
            dispatcher.compile, dispatcher._cache = compile_and_unlock, self

    def load_overload(self, signature: Any, context: Any) -> Any:
        """On a miss, one process goes on to compile. The others wait, and then load together."""
        with _private_interfaces():
            name = self._name(signature, context)
            if (compiled := self._load(name, signature, context)) is None:
                self._claim_or_wait(name)
                compiled = self._load(name, signature, context)
            return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _private_interfaces():
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
                return
            data = dumps((signature, compiled._reduce()))
            name = self._name(signature, compiled.target_context)
            failure = None
            for directory in self._directories:
                try:
                    return _write(directory / name, hashlib.sha256(data).digest() + data)
                except OSError as error:
                    failure = failure or f"{directory.parent}: {error.strerror}"
            _warn_once(f"cannot keep compiled kernels in {failure}. Set NOVA_MPI_CACHE")

    def flush(self) -> None:
        """Entries never go out of date: whatever changes a kernel changes its entry's name."""

    def _name(self, signature: Any, context: Any) -> str:
        from numba.core.serialize import dumps

        function = self._function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        key = (
            *(function.__code__.co_firstlineno, self._source),
            *(closure and dumps(closure), str(signature), context.codegen().magic_tuple()),
        )
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return f"{function.__module__}.{function.__name__}-{digest[:24]}"

    def _load(self, name: str, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        for directory in self._directories:
            with suppress(OSError):
                content = (directory / name).read_bytes()
                digest, data = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                if hashlib.sha256(data).digest() == digest:
                    rtsys.initialize(context)
                    saved_signature, parts = pickle.loads(data)
                    if saved_signature == signature:
                        return CompileResult._rebuild(context, *parts)
        return None

    def _claim_or_wait(self, name: str) -> None:
        """Where the file system has no locks, every process compiles for itself."""
        for directory in self._directories:
            with suppress(OSError):
                create(directory)
                file = self._lock.enter_context((directory / f"{name}.lock").open("a+b"))
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    fcntl.flock(file, fcntl.LOCK_SH)
                    file.close()
                    os.scandir(directory).close()  # makes NFS forget that the entry was missing
                return


@functools.cache
def _file_digest(path: str) -> str:
    """A kernel may lie outside the package, whose sources name the directory."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _write(path: Path, content: bytes) -> None:
    create(path.parent)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _private_interfaces() -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, TypeError, ValueError, OSError) as error:
        _warn_once(
            f"the kernel cache does not work with numba {numba.__version__} "
            f"({error}), so each job compiles anew. Upgrade nova-mpi"
        )


@functools.cache
def _warn_once(message: str) -> None:
    log.warning(message)
