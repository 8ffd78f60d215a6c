"""The exceptions and the warning."""

import sys
import warnings
from typing import Any

from numpy.linalg import LinAlgError


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the cause."""


class SingularEquationError(LinAlgError):
    """The equation has no unique solution, to working precision."""


class ConvergenceError(LinAlgError):
    """The method ended above ``rtol``. ``solution`` holds its best iterate."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """A result is usable, but is less accurate or smaller than was asked for."""


def warn_of_accuracy(message: str) -> None:
    """The warning names the nearest line outside this package, however deep it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
