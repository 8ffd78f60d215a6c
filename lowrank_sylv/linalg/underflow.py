"""Underflow is harmless here: factors decay to nothing, and what matters is kept in range."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def allows_underflow(function: Callable[P, T]) -> Callable[P, T]:
    """For each public call that computes, as its caller may have set ``np.seterr(all="raise")``.

    Before NumPy 2, ``np.errstate`` as a decorator is not safe from several threads.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(under="ignore"):
            return function(*args, **kwargs)

    return call
