"""Settings of this process, to be made before numpy and the kernels are imported."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def limit_threads() -> None:
    """One thread for libraries that load from now on, unless the user has asked for more."""
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")


@contextmanager
def long_lived() -> Iterator[None]:
    """Hides what the block creates from the garbage collector, for good.

    Imports make many objects that last to the end. Searching them again and again, and
    once more at exit, would take a quarter of the start-up time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
