"""Which solver serves a pencil."""

from typing import TYPE_CHECKING, TypeAlias

from ..errors import InputError
from .direct import DirectSolver
from .solver import ShiftedSolver
from .user import LinearSolver, UserSolver

if TYPE_CHECKING:
    from .pencil import Pencil

SolverOption: TypeAlias = LinearSolver | str | None  # what ``linear_solver=`` takes

_NAMES = ("direct",)


def require_solver(option: object) -> None:
    if not (option is None or callable(option) or (isinstance(option, str) and option in _NAMES)):
        raise InputError(
            f"linear_solver must be a callable of (A, E), or one of "
            f"{', '.join(map(repr, _NAMES))}, not {option!r}."
        )


def choose(pencil: "Pencil", option: SolverOption) -> ShiftedSolver:
    return UserSolver(pencil, option) if callable(option) else DirectSolver(pencil)
