"""Standard output holds the report and nothing else, whatever a library prints."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

_OUTPUT, _ERRORS = 1, 2  # the file descriptors, to which compiled code writes


def open_closed_streams() -> None:
    """Point a closed stream at nothing. Else the next file to be opened would get its number."""
    for descriptor, name in ((_OUTPUT, "stdout"), (_ERRORS, "stderr")):
        try:
            os.fstat(descriptor)
        except OSError:
            if (nothing := os.open(os.devnull, os.O_WRONLY)) != descriptor:
                os.dup2(nothing, descriptor)
                os.close(nothing)
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(descriptor, "w", errors="replace", closefd=False))


@contextmanager
def output_diverted() -> Iterator[None]:
    """Send all that is written to standard output to standard error."""
    with ExitStack() as stack:
        with suppress(OSError):  # a descriptor may be closed
            saved = os.dup(_OUTPUT)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, _OUTPUT)
            divert_output()
        stack.callback(_flush)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield


def divert_output() -> None:
    """Do so for good. Fortran's library empties its buffers only as the process ends."""
    _flush()
    with suppress(OSError):
        os.dup2(_ERRORS, _OUTPUT)


def _flush() -> None:
    with suppress(OSError, AttributeError):
        sys.stdout.flush()
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
