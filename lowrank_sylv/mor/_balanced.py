"""Balanced truncation, in square-root form."""

import warnings

from ..errors import AccuracyWarning, InputError
from ..linalg.checks import require_count, require_number
from ._gramians import gramians
from ._matrices import coupling
from ._reduction import Reduction, as_system
from ._system import System, require_system
from ._truncation import Balanced, Truncation

_SHARE = 0.01  # of `tol`, that the Hankel values may lack before ADI is run further


def balanced_truncation(
    system: System, order: int | None = None, tol: float | None = None, *, truncated: bool = False
) -> Reduction:
    """Keep the states with the largest Hankel singular values σ.

    For a linear system, ``error_bound`` bounds the H∞ error. It is 2 (σᵣ₊₁ + σᵣ₊₂ + …), plus the
    Gramians' own error and rounding. With N terms that sum is a guide and no bound.

    Parameters
    ----------
    system : System
    order : int, optional
    tol : float, optional
        Take the least order at which the bound, or the guide, is at most `tol`. Give
        `order` or `tol`.
    truncated : bool
        Balance the truncated Gramians, which exist for any ρ.

    Returns
    -------
    Reduction

    Warns
    -----
    AccuracyWarning
        If the order is cut back to the Gramians' numerical rank, `tol` is not met, or a linear
        system gets no bound, as when the result is not stable.

    Examples
    --------
    >>> system = System([[-1, 0], [0, -100]], [1, 1], [1, 1])
    >>> reduction = balanced_truncation(system, tol=0.01)
    >>> reduction.system.order, round(reduction.error_bound, 4)
    (1, 0.0096)
    """
    require_system(system)
    with system._matrices.space.together():
        return _reduction(system, order, tol, truncated)


def _reduction(system: System, order: int | None, tol: float | None, truncated: bool) -> Reduction:
    if (order is None) == (tol is None):
        raise InputError("Give either order or tol.")
    if order is None:
        require_number("tol", tol, 0)
    else:
        require_count("order", order)
    system._matrices.space.require_same("order and tol", (order, tol))
    g = system._gramians(truncated)
    balanced = Balanced(g)
    if tol is None:
        result = balanced.of_order(order or 1)
        warn_if_cut_back(order or 1, result, stacklevel=4)
    else:
        if g.missing > _SHARE * tol and system._rtol is None:
            settled = max(_SHARE * tol, g.noise) / balanced.values[0]
            balanced = Balanced(gramians(g.s, settled=settled))
        result = balanced.within(tol)
    met = tol is None or bool(coupling(g.s)) or (result.bound is not None and result.bound <= tol)
    if result.flaw:
        warnings.warn(result.flaw, AccuracyWarning, stacklevel=3)
    elif not met:
        cause = "the system's rtol" if system._rtol and g.missing else "rounding"
        warnings.warn(
            f"tol = {tol:.1e} cannot be shown, as {cause} limits the accuracy of the Gramians. "
            f"The least bound found is {result.bound:.1e}, at order {result.reduced.order}.",
            AccuracyWarning,
            stacklevel=3,
        )
    reduced = as_system(result.reduced)
    return Reduction(reduced, result.V, result.W, system, result.bound, converged=met)


def warn_if_cut_back(order: int, result: Truncation, stacklevel: int = 3) -> None:
    if result.reduced.order < order:
        warnings.warn(
            f"The order is cut back from {order} to {result.reduced.order}, the numerical rank of "
            "the Gramians: further Hankel singular values cannot be told from zero.",
            AccuracyWarning,
            stacklevel=stacklevel,
        )
