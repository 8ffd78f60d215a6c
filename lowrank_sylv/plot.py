"""Pictures of solutions and reduced systems. They need Matplotlib, the extra ``plot``.

Each function draws on ``ax``, by default the axes of a new pyplot figure, and returns those axes.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import InputError
from .linalg.arrays import Array
from .linalg.checks import as_array
from .mor import System
from .mor.support import poles, require_system
from .problem.solution import Solution
from .tall.lowrank import LowRank

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "frequency_response", "singular_values", "time_response"]

_MARGIN = 10  # frequencies reach this factor beyond the poles, to where the gain is a straight line
_FREQUENCIES = 100  # enough for a smooth curve, as resonances are added
_TIME_CONSTANTS = 5  # after which a step response is within 1% of its end
_LEAST_DAMPING = 0.01  # a pole with less would fill the picture with its oscillations
_TIMES = 501  # six for each period of such a pole


def convergence(*solutions: Solution, rtol: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the history of each solution, and a star at the true residual of its X.

    Parameters
    ----------
    *solutions : Solution
        One curve each, named after its method.
    rtol : float, optional
        A tolerance to mark.
    ax : matplotlib.axes.Axes, optional
    """
    if not solutions or not all(isinstance(solution, Solution) for solution in solutions):
        raise InputError("Pass one or more Solution objects, as in convergence(first, second).")
    ax = _axes(ax, "iteration", "relative residual", log=True)
    for solution in solutions:
        method, history = solution.method, _positive(solution.history)
        label = method if isinstance(method, str) else type(method).__name__
        label += f", residual {solution.residual:.1e}"
        (line,) = ax.plot(np.arange(1, len(history) + 1), history, ".-", label=label)
        ax.plot(len(history), _positive(solution.residual), "*", ms=12, color=line.get_color())
    ax.plot([], [], "*", ms=10, color="gray", label="true residual")
    if rtol:
        ax.axhline(rtol, color="gray", linestyle="--", label="rtol")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
    return ax


def singular_values(X: Any, *, order: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw singular values, largest first.

    Parameters
    ----------
    X : LowRank, matrix or vector
        A vector holds the values themselves, such as ``system.hankel_singular_values()``.
    order : int, optional
        A place of truncation to mark.
    ax : matplotlib.axes.Axes, optional
    """
    if isinstance(X, LowRank):
        values = X.truncate(0).core.diagonal()
    else:
        matrix = as_array("X", X, "Pass a LowRank.")
        values = matrix.ravel() if np.ndim(X) == 1 else np.linalg.svd(matrix, compute_uv=False)
    ax = _axes(ax, "index", "singular value", log=True)
    ax.plot(np.arange(1, len(values) + 1), _positive(np.sort(np.abs(values))[::-1]), ".-")
    if order is not None:
        ax.axvline(order + 0.5, color="gray", linestyle="--", label=f"order {order}")
        ax.legend()
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def frequency_response(
    full: System, reduced: System, omega: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the gains ‖G(iω)‖₂ of two linear systems, and that of their difference.

    Parameters
    ----------
    full, reduced : mor.System
    omega : array_like, optional
        Positive frequencies. By default they span the poles of `reduced`, and hit its resonances.
    ax : matplotlib.axes.Axes, optional
    """
    _require_alike(full, reduced)
    if omega is None:
        values = _poles(reduced)
        grid = np.geomspace(abs(values).min() / _MARGIN, abs(values).max() * _MARGIN, _FREQUENCIES)
        omega = np.union1d(grid, values.imag[values.imag > abs(values.real)])
    G, Gr = full.frequency_response(omega), reduced.frequency_response(omega)
    ax = _axes(ax, "frequency ω (rad per unit of time)", "gain", log=True)
    curves = [(G, "-", _label("full", full)), (Gr, "--", _label("reduced", reduced))]
    for response, style, label in [*curves, (G - Gr, ":", "error")]:
        gain = _positive(np.linalg.norm(response, 2, axis=(1, 2)))
        ax.semilogx(np.ravel(omega), gain, style, label=label)
    ax.legend()
    return ax


def time_response(
    full: System, reduced: System, u: Any = None, t: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the outputs of two systems, linear or bilinear, that start at rest.

    Parameters
    ----------
    full, reduced : mor.System
    u, t : optional
        As for `System.simulate`. By default every input is 1, for five times the longest time
        constant of `reduced`.
    ax : matplotlib.axes.Axes, optional
    """
    _require_alike(full, reduced)
    if t is None:
        values = _poles(reduced)
        rates = np.maximum(abs(values.real), _LEAST_DAMPING * abs(values))
        t = np.linspace(0, _TIME_CONSTANTS / rates.min(), _TIMES)
    inputs = (lambda _: np.ones(full.B.shape[1])) if u is None else u
    y, yr = full.simulate(inputs, t).real, reduced.simulate(inputs, t).real
    ax = _axes(ax, "time", "step response" if u is None else "output")
    wide = ax.plot(np.ravel(t), y, linewidth=3, alpha=0.5)
    dashed = ax.plot(np.ravel(t), yr, "k--", linewidth=1)
    ax.legend([wide[0], dashed[0]], [_label("full", full), _label("reduced", reduced)])
    return ax


def _require_alike(full: System, reduced: System) -> None:
    require_system(full)
    require_system(reduced)
    if full.D.shape != reduced.D.shape:
        raise InputError(f"The inputs and outputs of {full!r} and {reduced!r} must match.")


def _poles(system: System) -> Array:
    """The poles that set a scale of time."""
    values = poles(system)
    return values[values != 0] if values.any() else -np.ones(1)


def _label(name: str, system: System) -> str:
    return f"{name}, order {system.order}"


def _positive(values: Any) -> Array:
    """Leave a gap for what a logarithmic axis cannot show."""
    return np.where(np.isfinite(values) & np.greater(values, 0), values, np.nan)


def _axes(ax: Axes | None, xlabel: str, ylabel: str, *, log: bool = False) -> Axes:
    if ax is None:
        ax = import_matplotlib("pyplot").subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log" if log else "linear")
    ax.grid(True, alpha=0.3)
    return ax


def import_matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise InputError(
            "Plots need Matplotlib. Install the extra 'lowrank-sylv[plot]'."
        ) from error
