"""scipy.signal: conversion to and from its ``StateSpace``."""

from typing import Any

from scipy.signal import StateSpace, dlti

from ..errors import InputError
from ..mor import System
from ._state_space import require_continuous, standard_form

__all__ = ["from_scipy", "to_scipy"]


def from_scipy(model: Any) -> System:
    """The `System` of a ``scipy.signal.StateSpace`` in continuous time."""
    if not isinstance(model, StateSpace):
        raise InputError(
            f"model must be a scipy.signal.StateSpace, not {type(model).__name__}. "
            "The method to_ss converts a transfer function."
        )
    # The class decides, as a discrete model may have None or 0 for dt.
    require_continuous(isinstance(model, dlti) and (model.dt or True))
    return System(model.A, model.B, model.C, D=model.D)


def to_scipy(system: System) -> Any:
    """A linear system as a ``scipy.signal.StateSpace``, which is dense and has E divided out."""
    return StateSpace(*standard_form(system))
