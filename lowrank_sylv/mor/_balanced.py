"""Balanced truncation, in square-root form."""

import warnings

import numpy as np

from ..errors import AccuracyWarning, InputError
from ..linalg.arrays import Array, herm
from ..linalg.checks import require_count, require_number
from ..linalg.operators import apply
from ..linalg.svd import svd
from ._matrices import coupling
from ._reduction import Reduction, project
from ._stability import instability
from ._system import System, require_system


def balanced_truncation(
    system: System, order: int | None = None, tol: float | None = None, *, truncated: bool = False
) -> Reduction:
    """Keep the states with the largest Hankel singular values σ.

    For a linear system, the H∞ error is at most 2 (σᵣ₊₁ + σᵣ₊₂ + …), which is reported as
    ``error_bound``. With N terms that sum is a guide and no bound.

    Parameters
    ----------
    system : System
    order : int, optional
    tol : float, optional
        Take the least order at which the sum above is at most `tol`. Give `order` or `tol`.
    truncated : bool
        Balance the truncated Gramians, which exist for any ρ.

    Returns
    -------
    Reduction

    Warns
    -----
    AccuracyWarning
        If the order is cut back to the Gramians' numerical rank, or the result is not stable.

    Examples
    --------
    >>> system = System([[-1, 0], [0, -100]], [1, 1], [1, 1])
    >>> reduction = balanced_truncation(system, tol=0.01)
    >>> reduction.system.order, round(reduction.error_bound, 4)
    (1, 0.0096)
    """
    require_system(system)
    if (order is None) == (tol is None):
        raise InputError("Give either order or tol.")
    if order is None:
        require_number("tol", tol, 0)
    else:
        require_count("order", order)
    balanced = Balanced(system, truncated)
    bounds = 2 * np.append(np.cumsum(balanced.values[::-1])[::-1], 0.0)
    V, W = balanced.bases(order or max(int(np.argmax(bounds <= tol)), 1))
    reduced = project(system, V, W)
    if flaw := instability(reduced):
        warnings.warn(
            f"The reduced A is not stable: {flaw}. Choose an order at a gap in the Hankel singular "
            "values, and above their error.",
            AccuracyWarning,
            stacklevel=2,
        )
    bound = None if flaw or coupling(system) else float(bounds[reduced.order])
    return Reduction(reduced, V, W, system, bound)


class Balanced:
    """The balanced bases, from Rᴴ E S = U diag(values) Yᴴ for the Gramians S Sᴴ and R Rᴴ."""

    def __init__(self, system: System, truncated: bool) -> None:
        self._A = system.A
        self._S, self._R, rtol = system._factors(truncated)
        self._U, self.values, self._Y = svd(herm(self._R) @ apply(system.E, self._S))
        if not self.values.any():
            raise InputError(
                "All Hankel singular values are zero: no input reaches an output, except through "
                "D. Check B and C."
            )
        self._sure, self._rank = (
            int(np.count_nonzero(self.values > cut * self.values[0])) for cut in (rtol**0.5, rtol)
        )

    def bases(self, order: int) -> tuple[Array, Array]:
        """V and W, with fewer columns than `order` if the Gramians do not support so many."""
        r = min(order, self._rank)
        root = np.sqrt(self.values[:r])
        V, W = self._S @ (self._Y[:, :r] / root), self._R @ (self._U[:, :r] / root)
        # Exact Gramians keep A stable. Where tiny values do not, they are noise.
        A = herm(W) @ (self._A @ V)
        while r > self._sure and np.linalg.eigvals(A[:r, :r]).real.max() >= 0:
            r -= 1
        if r < order:
            warnings.warn(
                f"The order is cut back from {order} to {r}, the numerical rank of the Gramians: "
                "further Hankel singular values cannot be told from zero.",
                AccuracyWarning,
                stacklevel=3,
            )
        return V[:, :r], W[:, :r]
