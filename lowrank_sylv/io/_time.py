"""Whether a model is in discrete time, and its sampling time."""

import math
import re

import numpy as np

from ..errors import InputError
from ..linalg.checks import require_number
from ._values import Variables

SAMPLING_TIME = r"T_?s|dt|T_?samp(?:le|ling)?|sampl(?:e|ing)_?(?:time|period|interval)"
UNSPECIFIED = -1  # MATLAB's sampling time for discrete time with no unit
_OPTION = "Pass the sampling time as dt=, or 0 for continuous time."


def sampling_times(*scopes: Variables) -> Variables:
    """Return {"dt": the numbers by their names} for the first scope with any that is not zero."""
    for scope in scopes:
        found = {
            name: value.item().real
            for name, value in scope.items()
            if re.fullmatch(SAMPLING_TIME, name, re.IGNORECASE)
            and isinstance(value, np.ndarray)
            and value.size == 1
        }
        if found:
            return {"dt": found} if any(found.values()) else {}
    return {}


def sampling_time(model: Variables, name: str, given: float | None) -> float | None:
    """The dt of a `System`. One that is given overrules the file."""
    if given is not None:
        if given is not True:
            require_number("dt", given, 0)
        return given or None
    if not (found := model.get("dt")):
        return None
    held = " and ".join(f"{label} = {value:g}" for label, value in found.items())
    dt, *others = set(found.values())
    if others or not (0 < dt < math.inf or dt == UNSPECIFIED):
        raise InputError(f"The sampling time of {name} is ambiguous: it holds {held}. {_OPTION}")
    if "A" not in model:
        raise InputError(
            f"{name} is ambiguous: beside M and K, {held} may be the step of a simulation, or a "
            f"sampling time. {_OPTION}"
        )
    return True if dt == UNSPECIFIED else float(dt)
