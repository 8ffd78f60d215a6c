"""`solve`, and the choice behind ``"auto"``."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .analysis.failure import classify, explain
from .analysis.singular import refuse_if_huge, refuse_if_singular
from .errors import AccuracyWarning, ConvergenceError, InputError, SingularEquationError
from .linalg.checks import require_count, require_number
from .methods.dense.custom import Custom, DenseSolver
from .methods.dense.gmres import GMRES
from .methods.dense.kronecker import Kronecker
from .methods.dense.registry import DENSE
from .methods.dense.split import is_thin
from .methods.lowrank.adaptive import Adaptive
from .methods.lowrank.adi import ADI
from .methods.lowrank.glek import GLEK
from .methods.lowrank.lrck import LRCK, is_promising
from .methods.lowrank.method import LowRankMethod
from .methods.method import Iterate, Method
from .problem.equations import Equation
from .problem.monitor import Monitor
from .problem.problem import Matrix, Problem
from .problem.residual import residual_norm
from .problem.solution import Progress, Solution, Status
from .shifted.pencil import Pencil, SingularShift
from .tall.lowrank import LowRank, trusted

METHODS: dict[str, type[Method]] = {**DENSE, **{m.name: m for m in (LRCK, Adaptive, ADI, GLEK)}}

_log = logging.getLogger(__name__)


def solve(
    equation: Equation,
    method: str | Method | DenseSolver = "auto",
    *,
    rtol: float = 1e-9,
    maxiter: int | None = None,
    max_rank: int | None = None,
    x0: Any = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve a `Sylvester`, `Lyapunov` or `Stein` equation.

    Parameters
    ----------
    equation
    method : str, method or DenseSolver
        A name stands for that method with its defaults. ``"auto"`` chooses one, and moves on to
        another if that stalls.
    rtol : float
        The bound on ‖left side − C‖_F / ‖C‖_F.
    maxiter : int, optional
        The most iterations. Each method has its own default.
    max_rank : int, optional
        The largest rank of a low-rank X. A method holds about twice as many columns at most. By
        default it holds up to 2000, in at most a sixth of the memory, and stops sooner if
        that is clearly too few.
    x0 : array_like or LowRank, optional
        A guess, which is ignored if it is worse than zero.
    callback : callable, optional
        Gets a `Progress` after each iteration, and stops the solve by returning True.
    progress : bool
        Show a progress bar on standard error.
    throw : bool
        If False, return the best iterate instead of raising `ConvergenceError`.

    Returns
    -------
    Solution
        X, in the form that C was given, with its true residual.

    Raises
    ------
    InputError, SingularEquationError, ConvergenceError

    Warns
    -----
    AccuracyWarning
        If rounding holds the residual above `rtol`.

    Examples
    --------
    >>> from lowrank_sylv import gallery
    >>> solve(gallery.mimo(2000), rtol=1e-8).residual <= 1e-8
    True
    """
    if not isinstance(equation, Equation):
        raise InputError(
            f"equation must be a Sylvester, Lyapunov or Stein, not {type(equation).__name__}."
        )
    require_number("rtol", rtol, 0)
    maxiter, max_rank = _limit("maxiter", maxiter), _limit("max_rank", max_rank)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r}.")
    problem = equation._problem()
    methods = _choose(problem) if _is_auto(method) else [_method(method)]
    x0 = None if x0 is None else problem.guess(equation._unknown("x0", x0))
    with _observer(callback, progress) as observer:
        solution = _run(problem, methods, Monitor(float(rtol), maxiter, max_rank, observer), x0)
    return _deliver(solution, throw)


def solve_sharing(equation: Equation, pencil: Pencil, *, rtol: float = 1e-9) -> Solution:
    """`solve` for a one-sided equation whose (A, E) has factorizations that outlive the solve."""
    problem = equation._problem()
    if problem.exponent_X == problem.exponent_C and not problem.exponent_eigenvalues:
        problem.left.cache["pencil"] = pencil
    return _deliver(_run(problem, _choose(problem), Monitor(rtol), None), throw=True)


def choose(equation: Equation) -> list[Method]:
    """The methods that ``"auto"`` tries, in order."""
    return _choose(equation._problem())


def _choose(problem: Problem) -> list[Method]:
    """docs/methods.md gives the measurements behind these rules."""
    n, m = problem.shape
    dense: list[Method] = [GMRES(), Kronecker()] if n * m <= 6400 else [GMRES()]
    if not isinstance(problem.C, LowRank) or max(n, m) <= 200:
        return dense
    if 20 * problem.C.rank >= max(n, m) and max(n, m) <= 3000:
        return dense
    low_rank: list[Method] = [Adaptive()]
    if not problem.left.N:
        low_rank.insert(0, ADI())
    elif is_promising(problem):
        low_rank.insert(0, LRCK(inner="gmres"))
    return low_rank + (dense if max(n, m) <= 1000 or is_thin(max(n, m), min(n, m)) else [])


def _limit(name: str, value: int | None) -> int | None:
    if value is None:
        return None
    require_count(name, value)
    return int(value)  # a small NumPy integer would overflow


def _is_auto(method: object) -> bool:
    return isinstance(method, str) and method.lower() == "auto"


def _method(method: object) -> Method:
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    if isinstance(method, Method):
        return method
    if isinstance(method, DenseSolver) and not isinstance(method, type):
        return Custom(method)
    raise InputError(
        f"method must be 'auto', one of {', '.join(map(repr, METHODS))}, or an object such as "
        f"LRCK(), not {method!r}."
    )


def _run(problem: Problem, methods: list[Method], monitor: Monitor, x0: Matrix | None) -> Solution:
    """Try the methods in turn, each from the best iterate so far."""
    best, found_by, status = _zero(problem), methods[0], Status.CONVERGED
    for method in methods if best.residual > monitor.rtol else []:
        _log.info("Solving a %d × %d equation by %s", *problem.shape, method.name)
        try:
            result = _attempt(problem, method, monitor, best.X if best.residual < 0.1 else x0)
        except SingularEquationError:
            if method is methods[-1]:
                raise
            continue  # L or a projection may be singular where the whole equation is not
        refuse_if_huge(problem, result)
        if result.residual <= best.residual:
            best = result
        if best is result or best.residual >= 1:
            found_by = method
        status = classify(problem, best, monitor)
        stalled = status in (Status.STAGNATED, Status.DIVERGED, Status.MAX_ITERATIONS)
        # A low-rank method sees only the modes that C excites.
        if stalled or (isinstance(method, LowRankMethod) and math.prod(problem.shape) <= 100):
            refuse_if_singular(problem)
        if not stalled or len(monitor.history) >= (monitor.maxiter or math.inf):
            break
    message = explain(problem, found_by, status, best.residual, monitor.rtol)
    _log.info("%s", message)
    return Solution(
        X=problem.unscale(best.X),
        residual=float(best.residual),
        status=status,
        method=found_by.solver if isinstance(found_by, Custom) else found_by,
        history=tuple(map(float, monitor.history)),
        iterations=len(monitor.history),
        sylvester_solves=monitor.solves,
        message=message,
    )


def _attempt(problem: Problem, method: Method, monitor: Monitor, x0: Matrix | None) -> Iterate:
    """One method's best iterate, with its residual in the equation as the user stated it."""
    try:
        result = method._run(problem, monitor, x0)
    except SingularShift as error:
        raise SingularEquationError(str(error)) from error
    if (stated := problem.stated) is None or not math.isfinite(result.residual):
        return result
    return Iterate(result.X, residual_norm(stated, problem.restate(result.X)) / stated.norm_C)


def _zero(problem: Problem) -> Iterate:
    residual, (n, m) = float(problem.norm_C > 0), problem.shape
    if not isinstance(problem.C, LowRank):
        return Iterate(np.zeros((n, m), problem.dtype), residual)
    U, V, core = (np.zeros((rows, 0), problem.dtype) for rows in (n, m, 0))
    return Iterate(trusted(U, V, core), residual)


def _deliver(solution: Solution, throw: bool) -> Solution:
    if solution.status is Status.ROUNDING_LIMIT:
        warnings.warn(solution.message, AccuracyWarning, stacklevel=3)
    elif throw and solution.status not in (Status.CONVERGED, Status.STOPPED):
        raise ConvergenceError(solution.message, solution)
    return solution


@contextmanager
def _observer(
    callback: Callable[[Progress], Any] | None, progress: bool
) -> Iterator[Callable[[Progress], bool]]:
    """What the monitor tells of each iteration: the log, the bar and the user's callback."""
    bar = None
    if progress:
        from tqdm.auto import tqdm

        bar = tqdm(desc="solve", unit=" steps")

    def observe(state: Progress) -> bool:
        text = f"residual {state.residual:.2e}" + (f", rank {state.rank}" if state.rank else "")
        _log.debug("Iteration %d: %s", state.iteration, text)
        if bar is not None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()
        answer = callback(state) if callback else None
        return isinstance(answer, bool | np.bool_) and bool(answer)

    try:
        yield observe
    finally:
        if bar is not None:
            bar.close()
