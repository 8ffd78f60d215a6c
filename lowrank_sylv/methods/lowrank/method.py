"""What the low-rank methods share: factorizations, threads and the memory budget."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError, SingularEquationError
from ...linalg.arrays import EPS, scaled
from ...linalg.machine import memory, one_thread_pool, require_memory
from ...problem.monitor import Monitor
from ...problem.problem import Matrix, Problem
from ...problem.residual import as_dense, as_lowrank, residual_norm
from ...problem.solution import Status
from ...shifted.direct import LinearSolver
from ...shifted.pencil import Pencil, SingularShift, open_pencil
from ...tall.lowrank import LowRank, orthonormal, trusted
from ..method import Iterate, Method

Pencils = tuple[Pencil, Pencil]

_MOST_COLUMNS = 2000  # past this, the small dense problems are no longer small


@dataclass(frozen=True, kw_only=True)
class LowRankMethod(Method):
    """A method that holds X as factors."""

    linear_solver: LinearSolver | None = None

    def __post_init__(self) -> None:
        if self.linear_solver is not None and not callable(self.linear_solver):
            raise InputError(
                f"linear_solver must be a callable of (A, E), not {self.linear_solver!r}."
            )

    @abstractmethod
    def _run_factored(
        self, problem: Problem, pencils: Pencils, monitor: Monitor, x0: LowRank | None
    ) -> Iterate: ...

    def _run(self, problem: Problem, monitor: Monitor, x0: Matrix | None) -> Iterate:
        if not isinstance(problem.C, LowRank):
            return self._run_on_factors_of_C(problem, monitor, x0)
        start = _useful_start(problem, x0)
        if (
            start
            and start.residual <= monitor.rtol
            and start.X.rank <= (monitor.max_rank or np.inf)
        ):
            return Iterate(*start)
        try:
            with one_thread_pool(), open_pencils(problem, self.linear_solver) as pencils:
                best = self._run_factored(problem, pencils, monitor, start.X if start else None)
        except SingularShift as error:
            raise SingularEquationError(str(error)) from error
        monitor.give_up(Status.STAGNATED)  # unless it met rtol, or has given a reason
        return best

    def _run_on_factors_of_C(
        self, problem: Problem, monitor: Monitor, x0: Matrix | None
    ) -> Iterate:
        n, m = problem.shape
        what, instead = f"A dense C of {n} × {m}", "Pass C as a LowRank."
        require_memory(10 * n * m * problem.dtype.itemsize, what, instead)
        C = as_lowrank(problem.C).truncate(np.clip(0.01 * monitor.rtol, EPS, 0.01))
        X = as_dense(self._run(with_factors(problem, C), monitor, x0).X)
        return Iterate(X, residual_norm(problem, X) / problem.norm_C)


class _Start(NamedTuple):
    X: LowRank
    residual: float


def _useful_start(problem: Problem, x0: Matrix | None) -> _Start | None:
    """The guess as orthonormal factors in the equation's field, if it is better than zero."""
    if x0 is None or (x0.dtype.kind == "c" and problem.dtype.kind != "c"):
        return None
    X = as_lowrank(x0).truncate(EPS)
    residual = residual_norm(problem, X) / problem.norm_C
    return _Start(X, residual) if residual < 1 else None


def with_factors(problem: Problem, C: LowRank) -> Problem:
    """The problem for another right-hand side."""
    C, e = orthonormal(C, one_basis=problem.right is problem.left)
    return replace(problem, C=trusted(C.U, C.V, scaled(C.core, e)))


@contextmanager
def open_pencils(problem: Problem, solver: LinearSolver | None = None) -> Iterator[Pencils]:
    """Those of (A, E) and (B, F). A side may bring its own, to share it with other solves."""
    with ExitStack() as stack:
        sides = [problem.left] if problem.right is problem.left else [problem.left, problem.right]
        pencils = [
            side.cache.get("pencil") or stack.enter_context(open_pencil(side.A, side.E, solver))
            for side in sides
        ]
        yield pencils[0], pencils[-1]


def column_limit(problem: Problem, monitor: Monitor) -> int:
    """The most columns that a method may hold: twice ``max_rank``, or else the default budget."""
    if monitor.max_rank:
        return 2 * monitor.max_rank + 20
    rows = problem.left.n + (0 if problem.right is problem.left else problem.right.n)
    return max(20, min(_MOST_COLUMNS, memory() // 6 // (rows * problem.dtype.itemsize)))


def out_of_reach(columns: int, residual: float, monitor: Monitor) -> bool:
    """Whether, at its mean rate so far, a run would need several times the default budget.

    Spending all of that budget takes minutes, so it is better to say so early.
    """
    if monitor.max_rank or columns < _MOST_COLUMNS / 3:
        return False
    return bool(min(residual, 1.0) ** (5 * _MOST_COLUMNS / columns) > max(monitor.rtol, EPS))
