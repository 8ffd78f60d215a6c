"""python-control: conversion to and from its ``StateSpace``."""

from typing import Any

from ..errors import InputError
from ..mor import System
from ._state_space import standard_form

try:
    from control import StateSpace
except ImportError as error:
    raise ImportError("This needs python-control. Install the package 'control'.") from error

__all__ = ["from_control", "to_control"]


def from_control(model: Any) -> System:
    """The `System` of a ``control.StateSpace``. With dt=None, it is in continuous time."""
    if not isinstance(model, StateSpace):
        raise InputError(
            f"model must be a control.StateSpace, not {type(model).__name__}. "
            "control.ss converts a transfer function."
        )
    return System(model.A, model.B, model.C, D=model.D, dt=model.dt or None)


def to_control(system: System) -> Any:
    """A real linear system as a ``control.StateSpace``, which is dense and has E divided out."""
    matrices = standard_form(system)
    if any(M.imag.any() for M in matrices):
        raise InputError("python-control would drop the imaginary parts. Use to_scipy instead.")
    return StateSpace(*(M.real for M in matrices), system.dt or 0, remove_useless_states=False)
