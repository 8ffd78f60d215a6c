"""The bilinear iterative rational Krylov algorithm."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..errors import AccuracyWarning
from ..linalg.arrays import Array, column_norms, herm
from ..linalg.checks import require_count, require_number
from ..linalg.operators import apply
from ._balanced import Balanced
from ._matrices import dual
from ._reduction import Reduction, captured, cross, project
from ._stability import has_gramians, poles
from ._system import System, require_system

_RTOL = 1e-11  # of the Sylvester equations


def birka(system: System, order: int, *, rtol: float = 1e-4, maxiter: int = 50) -> Reduction:
    """Seek a local minimum of the H2 error. For a linear system, this is IRKA.

    Each step takes its bases from two n × r generalized Sylvester equations, those for the
    off-diagonal blocks of the error system's Gramians. It starts from balanced truncation.

    Parameters
    ----------
    system : System
    order : int
    rtol : float
        Stop when no pole of the reduced system moves by more than this share of its size.
    maxiter : int

    Returns
    -------
    Reduction
        The stable iterate with the least H2 error.

    Warns
    -----
    AccuracyWarning
        If the poles do not come to rest, or the order is cut back to the Gramians' numerical rank.

    Examples
    --------
    >>> system = System([[-1, 0], [1, -5]], [1, 1], [1, 2], N=[[0, 1], [1, 0]])
    >>> birka(system, 1).converged
    True
    """
    require_system(system)
    require_count("order", order)
    require_count("maxiter", maxiter)
    require_number("rtol", rtol, 0)
    V, W = Balanced(system, truncated=False).bases(order)
    best = current = Reduction(project(system, V, W), V, W, system)
    most, change, steps = -np.inf, np.inf, 0
    while True:
        try:
            X = cross(system, current.system, _RTOL)
            if (
                has_gramians(current.system)
                and (gain := captured(system, current.system, X)) > most
            ):
                best, most = current, gain
            if change <= rtol or steps == maxiter:
                break
            Y = cross(dual(system), dual(current.system), _RTOL)
            previous, current = current, _onto(system, X, Y)
        except np.linalg.LinAlgError:
            break  # an unstable iterate can make the equations singular
        change, steps = _movement(poles(previous.system), poles(current.system)), steps + 1
    converged = change <= rtol and has_gramians(current.system)
    if not converged:
        warnings.warn(
            f"BIRKA did not come to rest at a stable system in {steps} steps (the poles last moved "
            f"by {change:.1e}), and returns its best iterate. Raise maxiter, or try another order.",
            AccuracyWarning,
            stacklevel=2,
        )
    return replace(best, iterations=steps, converged=converged)


def _onto(system: System, X: Array, Y: Array) -> Reduction:
    """Project onto the span of X, along what is orthogonal to that of Y."""
    V, W = (np.linalg.qr(Z / column_norms(Z))[0] for Z in (X, Y))
    U, cosines, Zh = np.linalg.svd(herm(W) @ apply(system.E, V))
    V, W = V @ (herm(Zh) / np.sqrt(cosines)), W @ (U / np.sqrt(cosines))
    return Reduction(project(system, V, W), V, W, system)


def _movement(old: Array, new: Array) -> float:
    """The largest relative step of a pole. Sorting would confuse poles with like real parts."""
    steps = np.abs(old[:, None] - new) / np.abs(new)
    return float(steps[linear_sum_assignment(steps)].max())
