"""A reduced system, and how far it is from the full one."""

import math
import warnings
from dataclasses import dataclass, field

from ..errors import AccuracyWarning
from ..linalg.arrays import Array
from ._h2 import h2_distance
from ._matrices import Matrices
from ._system import System

_DIGITS = 0.01  # the relative uncertainty of an H2 error from which it comes with a warning


@dataclass(frozen=True, eq=False)
class Reduction:
    """What `balanced_truncation` and `birka` return.

    Attributes
    ----------
    system : System
        The reduced system: Wᴴ A V, Wᴴ B, C V, Wᴴ Nᵢ V and D, with no mass matrix.
    V, W : (n, r) ndarray
        The bases, with Wᴴ E V = I. The full state is about V times the reduced one.
    original : System
    error_bound : float or None
        For the balanced truncation of a linear system, a bound on the H∞ error, with the Gramians'
        own error and rounding counted in. It is None where that cannot be shown.
    iterations : int
    converged : bool
        The steps that `birka` took, and whether it came to rest, or whether `tol` was met.
    """

    system: System
    V: Array = field(repr=False)
    W: Array = field(repr=False)
    original: System
    error_bound: float | None = None
    iterations: int = 0
    converged: bool = True

    def h2_error(self) -> float:
        """The H2 norm of the difference of the two systems, or infinity if it has none.

        An error that is lost in rounding, or in the error of the Gramians, comes with an
        `AccuracyWarning`. With N terms, that is one below about 1e-6 of the system's norm.
        """
        original = self.original
        original._matrices.space.require_local("h2_error")
        error, floor = h2_distance(original._gramians(), self.system._matrices, original._rtol)
        if error < math.inf and floor > _DIGITS * error:
            warnings.warn(
                f"The H2 error is uncertain by about {floor:.1e}, where rounding hides its digits, "
                "or the error of the Gramians does.",
                AccuracyWarning,
                stacklevel=2,
            )
        return error


def as_system(r: Matrices) -> System:
    return System(r.A, r.B, r.C, N=r.N, D=r.D)
