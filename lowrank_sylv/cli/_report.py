"""What a command prints, and how it ends."""

import json
import logging
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, TypeAlias

from .. import interrupt
from ._wording import in_flags

Report: TypeAlias = dict[str, Any]

_FORMATS = {
    "shape": "{0[0]} x {0[1]}",
    "residual": "{:.2e}",
    "seconds": "{:.2f}",
    "band": "{0[0]:g} to {0[1]:g}",
    "dt": "{:g}",
    "error_estimate": "{:.3g} (in the band; not a bound)",
    "peak_memory_mb": "{:.0f}",
}
_FACTS = {"shape": _FORMATS["shape"], "nonzeros": "{} nonzeros", "rank": "rank {}"}
_LABELS = {"peak_memory_mb": "peak memory (MB)", "seconds": "time (s)"}


class Exit(IntEnum):
    SUCCESS = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2  # as argparse has it
    INTERRUPTED = interrupt.INTERRUPTED


def print_report(report: Report, *, as_json: bool) -> None:
    """Print JSON with every key, or a line for each value that there is."""
    if as_json:
        print(json.dumps(_finite(report), indent=2), flush=True)
        return
    lines: dict[str, str] = {}
    for key, value in report.items():
        if isinstance(value, dict):
            lines |= {name: _text(name, item) for name, item in value.items()}
        elif value not in (None, []):
            lines[_LABELS.get(key, key.replace("_", " "))] = _text(key, value)
    width = max(map(len, lines), default=0)
    print("\n".join(f"{label:<{width}}  {text}" for label, text in lines.items()), flush=True)


def complain(kind: str, message: object) -> None:
    print(f"lowrank-sylv: {kind}: {in_flags(str(message))}", file=sys.stderr)


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            complain("warning", message)


@contextmanager
def logged_warnings() -> Iterator[None]:
    """Print those of the library as the command's own, each once."""
    log = logging.getLogger(interrupt.__package__)
    log.addHandler(handler := _Complaints())
    try:
        yield
    finally:
        log.removeHandler(handler)


def peak_memory_mb() -> float | None:
    """The largest resident size of this process so far, where the system tells it."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _text(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "unspecified" if key == "dt" else "yes" if value else "no"
    if key in _FORMATS:
        return _FORMATS[key].format(value)
    if isinstance(value, dict):
        return ", ".join(_FACTS.get(k, "{}").format(v) for k, v in value.items() if v is not None)
    if isinstance(value, list):
        return ", ".join(_text(key, item) for item in value)
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
