"""What the files, plots, bindings and command line need of `mor`. None of it is public."""

from typing import Any

from ..linalg.arrays import Array
from ..linalg.operators import Operator
from ..problem.solution import Status
from . import _matrices, _stability
from ._gramians import Indefinite, best_effort, solve_dense, square_root
from ._matrices import is_small
from ._reduction import Reduction
from ._stability import require_regular_mass
from ._system import System, require_system

__all__ = [
    "Indefinite",
    "best_effort",
    "coupling",
    "is_small",
    "outcome",
    "poles",
    "require_regular_mass",
    "require_system",
    "solve_dense",
    "square_root",
]

_SMALL_RESIDUAL = 1e-8  # of Gramians that count as converged, where the user has set no rtol


def coupling(system: System) -> list[Operator]:
    """The Nᵢ that are not zero."""
    return _matrices.coupling(system)


def poles(system: System) -> Array:
    """All eigenvalues of (A, E), by a dense method."""
    return _stability.poles(system)


def outcome(reduction: Reduction) -> dict[str, Any]:
    """How a reduction ended. ``residual`` is the larger of those of the two Gramians."""
    original = reduction.original
    residual, status = original._gramian_residual(), Status.CONVERGED
    if not reduction.converged:
        status = Status.STAGNATED
    elif residual is not None and not residual <= (original._rtol or _SMALL_RESIDUAL):
        status = Status.ROUNDING_LIMIT
    return {
        "status": status.name,
        "residual": residual,
        "error_bound": reduction.error_bound,
        "iterations": reduction.iterations,
    }
