"""The equation as one linear system."""

from dataclasses import dataclass

import numpy as np

from ...errors import SingularEquationError
from ...linalg.arrays import Array, norm
from ...linalg.machine import require_memory
from ...linalg.operators import dense
from ...problem.monitor import Monitor
from ...problem.problem import Problem
from ..method import Iterate
from .direct import factor
from .method import DenseMethod
from .refinement import refine
from .schur import SchurSplitting


@dataclass(frozen=True)
class Kronecker(DenseMethod):
    """LU of the nm × nm Kronecker matrix. It takes (nm)³ flops, and solves any regular equation."""

    name = "kronecker"

    def _check_memory(self, problem: Problem) -> None:
        n, m = problem.shape
        require_memory(
            4 * (n * m) ** 2 * problem.dtype.itemsize,
            f"The Kronecker matrix for an X of {n} × {m}",
            'Use method="auto".',
        )

    def _run_dense(
        self, problem: Problem, monitor: Monitor, x0: Array | None, rtol: float
    ) -> Iterate:
        n, m = problem.shape
        K, sizes = np.zeros((n * m, n * m), problem.dtype), np.zeros((n * m, n * m))
        for P, Q in problem.terms:
            P, Q = np.eye(n) if P is None else dense(P), np.eye(m) if Q is None else dense(Q)
            K += np.kron(P, Q.conj())
            sizes += np.kron(np.abs(P), np.abs(Q))
        try:
            solve = factor(K, sizes)
        except SingularEquationError:
            SchurSplitting(problem)  # names the eigenvalues, if L is the cause
            raise

        def correct(R: Array, monitor: Monitor, residual: float, _: float) -> tuple[Array, bool]:
            D = solve(R.ravel())
            monitor.record(norm(R.ravel() - K @ D) / problem.norm_C)
            return D.reshape(n, m), True

        monitor.begin(maxiter=10, patience=10)
        return refine(problem, monitor, x0, rtol, correct)
