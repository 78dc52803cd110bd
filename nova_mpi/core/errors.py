"""Failures that the user can act on. They print as one message, with no traceback."""


class NovaError(Exception):
    """A failure with a known cause.

    Raise it on every rank at once, or inside `Comm.agree`, which makes it so.
    """


class InputError(NovaError):
    """A parameter or an input file is wrong. The message names the file, the key and the cause."""
