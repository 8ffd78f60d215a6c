"""Ctrl-C, where the process is the command ``lowrank-sylv``. A host program is left alone.

The package imports this first, as NumPy and SciPy take long to load. The process ends in the
handler: a KeyboardInterrupt would be printed if it met a finalizer, and could turn into an
ImportError inside an extension module.
"""

import os
import signal
import sys
from contextlib import suppress

INTERRUPTED = 130  # the exit code, as shells have it

drafts: set[os.PathLike[str]] = set()  # files that are being written, and must not stay behind


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m" and len(sys.orig_argv) > len(sys.argv):  # Python is yet to find the module
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    return os.path.basename(program).removesuffix(".exe") == "lowrank-sylv"


def _abort(*_: object) -> None:
    for draft in list(drafts):
        with suppress(OSError):
            os.unlink(draft)
    with suppress(OSError):
        os.write(2, b"\n" * os.isatty(2) + b"lowrank-sylv: error: Interrupted.\n")  # below a bar
    os._exit(INTERRUPTED)


IS_COMMAND = _is_command()
if IS_COMMAND and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _abort)
