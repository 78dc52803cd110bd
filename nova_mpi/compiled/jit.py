"""How kernels are compiled and cached.

`fastmath` stays off: it lets the compiler round differently in a loop's vector body and in its
remainder, and results would then depend on where the ranks' cuts fall.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_config: Any = numba.config  # its stubs lack the settings and options used here
_njit: Any = numba.njit

_PACKAGE = Path(__file__).parents[1]


def _sources_digest() -> str:
    """Numba notices edits to a kernel's own file, but not to what it takes from other files."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def cache_directory() -> Path:
    """A writable directory that only this CPU type, these libraries and these sources use."""
    features = llvm.get_host_cpu_features().flatten()
    digest = hashlib.sha256(f"{numba.__version__} {features} {_sources_digest()}".encode())
    leaf = f"{llvm.get_host_cpu_name()}-{digest.hexdigest()[:16]}"
    roots: tuple[str | Path | None, ...] = (
        os.environ.get("NOVA_MPI_CACHE") or os.environ.get("NUMBA_CACHE_DIR"),
        Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "nova-mpi"),  # noqa: PTH111
    )
    for root in filter(None, roots):
        with contextlib.suppress(OSError):
            Path(root, leaf).mkdir(parents=True, exist_ok=True)
            if os.access(Path(root, leaf), os.W_OK):
                return Path(root, leaf)
    return Path(tempfile.mkdtemp(prefix="nova-mpi-"))


class _CompileOnceCache(FunctionCache):
    """On a miss, one process compiles while the others wait on a lock and then load its work."""

    def __init__(self, function: Callable[..., Any]) -> None:
        previous, _config.CACHE_DIR = _config.CACHE_DIR, str(cache_directory())
        try:
            super().__init__(function)
        finally:
            _config.CACHE_DIR = previous
        self._lock_path = cache_directory() / f"{function.__module__}.{function.__name__}.lock"
        self._lock: IO[str] | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = self._load(signature, context)
        if compiled is None:
            self._release()
            # Where the file system has no locks, every process compiles for itself.
            with contextlib.suppress(OSError):
                self._lock = self._lock_path.open("w")
                fcntl.flock(self._lock, fcntl.LOCK_EX)
            compiled = self._load(signature, context)
            if compiled is not None:
                self._release()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only the cache
            super().save_overload(signature, compiled)
        self._release()

    def _load(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports its whole compiler, which only a miss needs."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None


def kernel(function: Function) -> Function:
    """Compiles a function on first use, and caches it on disk."""
    dispatcher = _njit(error_model="numpy", no_cfunc_wrapper=True)(function)
    dispatcher._cache = _CompileOnceCache(function)
    return cast(Function, dispatcher)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a small helper into the kernels that call it. Python cannot call it.

    Reference counting is off, since it would dominate the cost. So it may not allocate arrays,
    call a `routine`, or return an array except to another `inline` function.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _njit(error_model="numpy", forceinline=True, **options)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is too large to copy into each caller. Python cannot call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _njit(error_model="numpy", **options)(function)
