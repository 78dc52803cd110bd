"""How kernels are compiled and cached.

`fastmath` stays off: it lets the compiler round differently in a loop's vector body and in its
remainder, and results would then depend on where the ranks' cuts fall.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler import Compiler

from nova_mpi.compiled.cache import KernelCache
from nova_mpi.compiled.cache_directory import cache_roots, note_use
from nova_mpi.compiled.parts import PART_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its stubs lack the options used here

_PACKAGE = Path(__file__).parents[1]
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _sources_digest() -> str:
    """Numba notices edits to a kernel's own file, but not to what it takes from other files."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def cache_directories() -> list[Path]:
    """Those that only this CPU type, these libraries and these sources use."""
    versions = [sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__]
    features = llvm.get_host_cpu_features().flatten()
    digest = hashlib.sha256(f"{versions} {features} {_sources_digest()}".encode())
    leaf = f"{llvm.get_host_cpu_name()}-{digest.hexdigest()[:16]}"
    directories = [root / leaf for root in cache_roots()]
    for directory in directories:
        note_use(directory)
    return directories


def _compiler(pipeline: Any = Compiler, **wanted: bool) -> Any:
    """The `wanted` options only save time, and are private: a later numba may lack some."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    options = {name: value for name, value in wanted.items() if hasattr(known, name)}
    return _njit(error_model="numpy", pipeline_class=pipeline, **options)


def kernel(function: Function) -> Function:
    """Compiles a function on first use, and caches it on disk."""
    dispatcher = _compiler(no_cfunc_wrapper=True)(function)
    KernelCache(function, cache_directories()).attach(dispatcher)
    return cast(Function, dispatcher)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a small helper into the kernels that call it. Python cannot call it.

    Reference counting is off, since it would dominate the cost. So it may not allocate arrays, get
    one from a `routine`, or return one except to another `inline` function.
    """
    return _compiler(PART_COMPILER, forceinline=True, _nrt=False, **_INTERNAL)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is too large to copy into each caller. Python cannot call it."""
    return _compiler(PART_COMPILER, _nrt=True, **_INTERNAL)(function)


def lean_routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `routine` that is cheap to call, at the price of the limits of `inline`."""
    return _compiler(PART_COMPILER, _nrt=False, **_INTERNAL)(function)
