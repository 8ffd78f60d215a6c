"""Whether a model is in discrete time, and its sampling time."""

import math
import re
from typing import Any, NamedTuple

from ..errors import InputError
from ..linalg.checks import require_number
from ..linalg.operators import dense
from ._text import parse_number
from ._values import Variables, is_matrix

SAMPLING_TIME = r"T_?s|dt|T_?samp(?:le|ling)?|sampl(?:e|ing)_?(?:time|period|interval)"
UNSPECIFIED = -1  # MATLAB's sampling time for discrete time with no unit
_DISCRETIZED = r"A_?(?:d|disc|discrete)"  # beside which A itself is most likely continuous
_SIMULATION = r"t|time|[tT]_?(?:span|end|final|max)"  # of which a dt is most likely the step
RIVAL = f"{_DISCRETIZED}|{_SIMULATION}"
_OPTION = "Pass the sampling time as dt=, or 0 for continuous time."


class Found(NamedTuple):
    """What may be a sampling time."""

    times: dict[str, float]  # by the names of their variables
    rivals: list[str]  # variables which suggest that it belongs to something other than the model


def sampling_times(*scopes: Variables) -> Variables:
    """Return {"dt": Found} for the first scope with any such variable, unless all are zero."""
    for scope in scopes:
        names = [name for name in scope if re.fullmatch(SAMPLING_TIME, name, re.IGNORECASE)]
        if times := {label: t for name in names for label, t in _numbers(name, scope[name])}:
            rival = RIVAL if [*map(str.lower, times)] == ["dt"] else _DISCRETIZED
            rivals = [name for name in scope if re.fullmatch(rival, name)]
            return {"dt": Found(times, rivals)} if any(times.values()) else {}
    return {}


def _numbers(name: str, value: Any) -> list[tuple[str, float]]:
    """One, however it is stored, or Simulink's period and offset. More are a grid of times."""
    if isinstance(value, list) and len(value) == 1:
        return _numbers(name, value[0])
    if isinstance(value, str):
        return [] if (number := parse_number(value)) is None else [(name, number.real)]
    if not is_matrix(value) or math.prod(value.shape) not in (1, 2):
        return []
    numbers = dense(value).real.ravel().tolist()
    return [(f"{name}({k})" if numbers[1:] else name, t) for k, t in enumerate(numbers, 1)]


def sampling_time(model: Variables, name: str, given: float | None) -> float | None:
    """The dt of a `System`. One that is given overrules the file."""
    if given is not None:
        if given is not True:
            require_number("dt", given, 0)
        return given or None
    if not (found := model.get("dt")):
        return None
    held = " and ".join(f"{label} = {value:g}" for label, value in found.times.items())
    dt, *others = set(found.times.values())
    if others or not (0 < dt < math.inf or dt == UNSPECIFIED):
        raise InputError(f"The sampling time of {name} is ambiguous: it holds {held}. {_OPTION}")
    if rivals := found.rivals if "A" in model else ["M", "K"]:
        raise InputError(
            f"{name} is ambiguous: beside {' and '.join(rivals)}, {held} may be the step of a "
            f"simulation, or a sampling time. {_OPTION}"
        )
    return True if dt == UNSPECIFIED else float(dt)
