"""Models in discrete time or of second order: how a file shows them, and their refusal."""

import re
from typing import Any

import numpy as np

from ..errors import InputError
from ._values import Variables, is_matrix

SAMPLING_TIME = r"T_?s|dt|T_?samp(?:le|ling)?|sampl(?:e|ing)_?(?:time|period|interval)"


def sampling_time(*scopes: Variables) -> Variables:
    """Return {"dt": the sampling time}, with True for MATLAB's −1; in continuous time, nothing."""
    for scope in scopes:
        for name, value in scope.items():
            named = re.fullmatch(SAMPLING_TIME, name, re.IGNORECASE)
            if named and isinstance(value, np.ndarray) and value.size == 1:
                dt = value.item().real
                return {"dt": dt if dt > 0 else True} if dt else {}
    return {}


def with_stiffness(model: Variables, scope: Variables) -> Variables:
    """Add K to a model that has M and no A. Beside an A, drop the M and D that it was made from."""
    K: Any = scope.get("K", scope.get("k"))
    if not is_matrix(K) or [M.shape for M in model.get("M", [])] != [K.shape]:
        return model
    if "A" not in model:
        return model | {"K": K}
    if K.shape in [model[role].shape for role in "AB" if role in model]:
        return model  # M may be a term of a Sylvester equation, or a misnamed E
    parts = "MD" if "D" in model and model["D"].shape == K.shape else "M"
    return {role: value for role, value in model.items() if role not in parts}


def require_supported(model: Variables, name: str) -> None:
    if "K" in model and "A" not in model:
        raise InputError(
            f"{name} is a second-order model, M q'' + D q' + K q = B u, which is not supported. "
            "Save its first-order form: E = [I 0; 0 M], A = [0 I; -K -D], B = [0; B], C = [C 0]."
        )
    if "dt" in model:
        dt = "unspecified" if model["dt"] is True else f"{model['dt']:g}"
        raise InputError(
            f"{name} is a discrete-time model (its sampling time is {dt}), which is not "
            "supported. Its Gramians solve Stein equations. If the model is continuous after all, "
            "remove the variable Ts or dt, or set it to 0."
        )
