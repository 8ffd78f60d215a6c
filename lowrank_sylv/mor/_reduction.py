"""A reduced system, and how far it is from the full one."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from ..errors import AccuracyWarning
from ..linalg.arrays import Array, herm
from ..problem.equations import Sylvester
from ._gramians import FULL, energy, solve_fully
from ._matrices import Matrices
from ._stability import has_gramians
from ._system import System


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
        For the balanced truncation of a linear system, a bound on the H∞ error.
    iterations : int
    converged : bool
        The steps that `birka` took, and whether it came to rest.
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

        Its square is a difference of squared norms, so an error below about 1e-6 of the system's
        norm is lost in rounding, and comes with an `AccuracyWarning`.
        """
        whole = energy(self.original, self.original._factors())
        if not has_gramians(self.system):
            return math.inf
        square = whole - captured(self.original, self.system, cross(self.original, self.system))
        if square < 1e-12 * whole:
            warnings.warn(
                f"The H2 error is below about {1e-6 * math.sqrt(whole):.1e}, where rounding hides "
                "its digits.",
                AccuracyWarning,
                stacklevel=2,
            )
        return math.sqrt(abs(square))


def project(s: Matrices, V: Array, W: Array) -> System:
    """The reduced system, for bases with Wᴴ E V = I."""
    A, *N = (herm(W) @ (M @ V) for M in (s.A, *s.N))
    return System(A, herm(W) @ s.B, s.C @ V, N=N, D=s.D)


def cross(s: Matrices, r: Matrices, rtol: float = FULL) -> Array:
    """The n × r block of the Gramian of the two systems side by side."""
    return solve_fully(Sylvester(s.A, r.A, -s.B @ herm(r.B), N=s.N, M=r.N, E=s.E), rtol)


def captured(s: Matrices, r: Matrices, X: Array) -> float:
    """‖s‖² − ‖s − r‖² in the H2 norm, from X = cross(s, r)."""
    return float(np.vdot(r.C, 2 * s.C @ X - r.C @ cross(r, r)).real)
