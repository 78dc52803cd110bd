"""The log: plain lines on standard output, from rank 0 alone."""

import logging
import sys

log = logging.getLogger("nova_mpi")


class _Handler(logging.Handler):
    """Looks up `sys.stdout` for each line, since the progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stdout, flush=True)


def start_logging(is_root: bool) -> None:
    log.handlers = [_Handler() if is_root else logging.NullHandler()]
    log.setLevel(logging.INFO)
    log.propagate = False
