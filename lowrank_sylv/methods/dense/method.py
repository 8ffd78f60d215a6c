"""What the dense methods share, and the form in which an iterative one is written."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ...linalg.arrays import EPS, Array, norm
from ...linalg.machine import one_thread_pool, require_memory
from ...problem.compression import compress_dense
from ...problem.equations import Equation
from ...problem.monitor import Monitor
from ...problem.problem import Matrix, Problem, conjugate_transpose
from ...problem.residual import as_dense
from ...tall.lowrank import LowRank
from ..method import Iterate, Method
from .operator import Splitting
from .refinement import refine
from .split import is_thin, keeps_sparse, split

# An iteration yields the norm of its residual, and a function that returns that iterate.
Steps: TypeAlias = Iterator[tuple[float, Callable[[], Array]]]


class DenseMethod(Method):
    """A method that holds X as an array."""

    _arrays: ClassVar[int] = 12  # of the size of X, at the peak

    def solve(self, equation: Equation, *, rtol: float = 1e-9, x0: Any = None) -> Array:
        """The best X that the method finds, as the `DenseSolver` protocol asks."""
        problem = equation._problem()
        if problem.norm_C == 0:
            return np.zeros(problem.shape, problem.dtype)
        x0 = None if x0 is None else problem.guess(equation._unknown("x0", x0))
        return as_dense(problem.unscale(self._run(problem, Monitor(rtol), x0).X))

    def _run(self, problem: Problem, monitor: Monitor, x0: Matrix | None) -> Iterate:
        if is_thin(*problem.shape[::-1]):
            x0 = None if x0 is None else conjugate_transpose(x0)
            X, residual = self._run(problem.adjoint(), monitor, x0)
            return Iterate(conjugate_transpose(X), residual)
        self._check_memory(problem)
        x0 = None if x0 is None else as_dense(x0)
        # Only a large decomposition gains more from SciPy's threads than NumPy then loses.
        large = max(problem.shape) > 1500 and not keeps_sparse(problem)
        with nullcontext() if large else one_thread_pool():
            if not isinstance(problem.C, LowRank):
                return self._run_dense(problem, monitor, x0, monitor.rtol)
            # Half of the tolerance is left for compression.
            X, _ = self._run_dense(problem.with_dense_C(), monitor, x0, monitor.rtol / 2)
            return compress_dense(problem, monitor, as_dense(X))

    def _check_memory(self, problem: Problem) -> None:
        n, m = problem.shape
        reduced = m * m if keeps_sparse(problem) else n * n + m * m
        require_memory(
            (self._arrays * n * m + (3 + len(problem.left.N)) * reduced) * problem.dtype.itemsize,
            f"The dense method {self.name!r} for an X of {n} × {m}",
            'Pass C as a LowRank, with method="auto" or "adaptive".',
        )

    @abstractmethod
    def _run_dense(
        self, problem: Problem, monitor: Monitor, x0: Array | None, rtol: float
    ) -> Iterate: ...


class IterativeMethod(DenseMethod):
    """A method that is written as a generator of iterates for L(Y) + Π(Y) = C, from Y = 0."""

    _keeps_symmetry: ClassVar[bool] = True

    @abstractmethod
    def _steps(self, op: Splitting, C: Array) -> Steps: ...

    def _run_dense(
        self, problem: Problem, monitor: Monitor, x0: Array | None, rtol: float
    ) -> Iterate:
        monitor.begin(maxiter=1000, patience=50)
        with split(problem, hermitian=problem.hermitian and self._keeps_symmetry) as op:
            best = refine(problem, monitor, x0, rtol, lambda R, *a: self._correct(op, R, *a))
            monitor.solves += op.solves
        return best

    def _correct(
        self, op: Splitting, R: Array, monitor: Monitor, residual: float, rtol: float
    ) -> tuple[Array, bool]:
        """Iterate on the equation for the correction, whose right-hand side is the residual R."""
        C, op.rtol = op.enter(R), rtol / residual
        unit = residual / norm(C)
        best, least = None, residual
        with np.errstate(over="ignore", invalid="ignore"):
            for size, iterate in self._steps(op, C):
                if size * unit < least:
                    best, least = iterate, size * unit
                done = least <= max(rtol, 10 * EPS * residual)
                if monitor.record(size * unit, floor=1e3 * EPS * residual) or done:
                    break
        return op.leave(best()) if best else np.zeros_like(R), least < residual / 4
