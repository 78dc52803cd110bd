"""Collective work that may fail on any of the ranks, while the job goes on."""

import copy
import traceback
from collections.abc import Callable
from pathlib import Path

from nova_mpi.core.errors import NovaError
from nova_mpi.parallel.comm import Comm


class _Abandoned(BaseException):
    """Another rank has failed. The work's own handlers must not catch this."""


def attempt(comm: Comm, work: Callable[[], object]) -> str | None:
    """Returns why `work` failed, or None if it did not. Collective.

    Meanwhile, each collective on `comm` begins with a roll call. A rank that has failed answers
    the next one from its handler, so all give up together and no message is left in flight.
    """
    plain, abandoned, cause = copy.copy(comm), False, None

    def roll_call() -> None:
        nonlocal abandoned
        if abandoned := abandoned or plain.any(False):
            raise _Abandoned

    vars(comm)["roll_call"] = roll_call
    try:
        work()
        roll_call()
        return None
    except _Abandoned:
        pass
    except Exception as error:
        cause = _describe(error, comm)
    finally:
        del vars(comm)["roll_call"]
    if not abandoned:
        comm.any(True)
    return next(filter(None, comm.allgather(cause)))


def _describe(error: Exception, comm: Comm) -> str:
    if isinstance(error, NovaError):
        return str(error)
    rank = f" on rank {comm.rank}" * (comm.size > 1)
    if isinstance(error, MemoryError):
        return f"out of memory{rank}"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{error!r}{rank}, at {Path(place.filename).name}:{place.lineno}"
