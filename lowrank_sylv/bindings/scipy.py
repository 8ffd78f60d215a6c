"""scipy.signal: conversion to and from its ``StateSpace``."""

from typing import Any

from scipy.signal import StateSpace, dlti

from ..errors import InputError
from ..mor import System
from ._state_space import standard_form

__all__ = ["from_scipy", "to_scipy"]


def from_scipy(model: Any) -> System:
    """The `System` of a ``scipy.signal.StateSpace``, continuous or discrete."""
    if not isinstance(model, StateSpace):
        raise InputError(
            f"model must be a scipy.signal.StateSpace, not {type(model).__name__}. "
            "The method to_ss converts a transfer function."
        )
    if isinstance(model, dlti) and not model.dt:
        raise InputError(
            f"The model is ambiguous: its class is for discrete time, but its dt is {model.dt}. "
            "Pass dt=True to it for an unspecified sampling time, or a number."
        )
    return System(model.A, model.B, model.C, D=model.D, dt=model.dt)


def to_scipy(system: System) -> Any:
    """A linear system as a ``scipy.signal.StateSpace``, which is dense and has E divided out."""
    matrices = standard_form(system)
    return StateSpace(*matrices) if system.dt is None else StateSpace(*matrices, dt=system.dt)
