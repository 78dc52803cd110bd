"""The log: plain lines on standard output, from rank 0 alone."""

import codecs
import io
import logging
import sys
import unicodedata

log = logging.getLogger("nova_mpi")

_SPELLINGS = {"²": "^2", "³": "^3", "×": "x", "−": "-", "–": "-", "√": "sqrt ", "≥": ">="}


class _Handler(logging.Handler):
    """Looks up `sys.stdout` for each line, since the progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stdout, flush=True)


def start_logging(is_root: bool) -> None:
    log.handlers = [_Handler() if is_root else logging.NullHandler()]
    log.setLevel(logging.INFO)
    log.propagate = False
    codecs.register_error("nova_mpi.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="nova_mpi.spell")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Spells out a character that the locale lacks: Ωm becomes Omegam, and 64³ becomes 64^3."""
    assert isinstance(error, UnicodeEncodeError)
    character, end = error.object[error.start], error.start + 1
    if unicodedata.category(character) == "Cs":  # a byte of a file's name
        return character.encode(errors="surrogateescape"), end
    *kind, name = unicodedata.name(character, "?").replace("LAMDA", "LAMBDA").split()
    if "GREEK" in kind:
        return name.title() if character.isupper() else name.lower(), end
    return _SPELLINGS.get(character, ascii(character)[1:-1]), end
