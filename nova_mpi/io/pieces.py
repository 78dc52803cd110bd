"""A set of files with one writer each, which appears whole or not at all."""

from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path

from nova_mpi.core.errors import NovaError
from nova_mpi.io.atomic import publish, temporary_name, writing
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.ordering import Chunk


def write_pieces(
    comm: Comm,
    paths: list[Path],
    stream: Iterator[Chunk],
    write: Callable[[Path, int, Iterator[Chunk]], None],
) -> None:
    """Calls `write(temporary name, piece, its chunks)` where each piece arrives. Collective.

    A piece is flushed by its writer, since a node can flush only what it has written itself.
    """
    mine, failure = [], None
    try:
        for piece, chunks in groupby(stream, lambda chunk: chunk.piece):
            mine.append(paths[piece])
            with writing(paths[piece]):
                write(temporary_name(paths[piece]), piece, chunks)
    except NovaError as error:
        failure = error
    for _ in stream:  # after a failure, the other ranks still have rows to send
        pass
    try:
        with comm.agree():
            if failure:
                raise failure
        # Piece 0 is the one that readers open, so it appears last.
        for is_first in (False, True):
            with comm.agree():
                for path in mine:
                    if (path == paths[0]) == is_first:
                        with writing(path):
                            publish(path)
    except NovaError:
        for path in mine:
            temporary_name(path).unlink(missing_ok=True)
        raise
