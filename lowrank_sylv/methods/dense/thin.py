"""The splitting for a tall, thin X: only the small side is reduced, and A stays sparse."""

import numpy as np

from ...errors import SingularEquationError
from ...linalg.arrays import Array, herm
from ...linalg.operators import apply, sandwich
from ...problem.problem import Problem
from ...shifted.pencil import Pencil
from .clash import describe_clash
from .operator import Splitting
from .reduction import reduce


class ThinSplitting(Splitting):
    """L(Y) = A Y + E Y Sᴴ for the Schur form S of (B, F): a sparse solve for each column."""

    def __init__(self, problem: Problem, pencil: Pencil) -> None:
        self.pencil, self.right = pencil, reduce(problem.right, problem.dtype)
        M = map(self.right.transform, problem.right.N)
        self.terms = list(zip(problem.left.N, M, strict=True))
        self._values = self.right.eigenvalues.conj()
        clash = next((value for value in self._values if not pencil.is_regular(value)), None)
        if clash is not None:
            if not self.terms:
                raise SingularEquationError(describe_clash(problem, -clash, clash.conjugate()))
            self.shift = self._regular_shift(problem)
        self._values = self._values + self.shift
        self._SH = herm(self.right.matrix) + self.shift * np.eye(problem.right.n)

    def _regular_shift(self, problem: Problem) -> float:
        """A shift near the size of Π that makes L regular."""
        size = self.pencil.orientation * max(problem.magnitude_of_Pi, 1e-8 * self.pencil.scale)
        for shift in (size, 0.61 * size, -0.83 * size, self.pencil.orientation * self.pencil.scale):
            self.pencil.keep_recent(0)
            if all(self.pencil.is_regular(value + shift) for value in self._values):
                return shift
        raise SingularEquationError(
            "A + σ E is singular to working precision for every σ tried, and so is "
            "A X Fᴴ + E X Bᴴ. Check whether A and E share a null vector."
        )

    def enter(self, C: Array) -> Array:
        return np.asarray(C @ self.right.W)

    def leave(self, Y: Array) -> Array:
        return np.asarray(Y @ herm(self.right.Z))

    def L(self, Y: Array) -> Array:
        return np.asarray(apply(self.pencil.A, Y) + apply(self.pencil.E, Y @ self._SH))

    def Pi(self, Y: Array) -> Array:
        total = -self.shift * apply(self.pencil.E, Y)
        for N, M in self.terms:
            total += sandwich(N, Y, M)
        return total

    def _invert(self, C: Array) -> Array:
        Y, SH, end = np.zeros_like(C, order="F"), self._SH, C.shape[1]
        while end:
            start = end - 2 if end > 1 and SH[end - 2, end - 1] else end - 1
            block = slice(start, end)
            rhs = C[:, block] - apply(self.pencil.E, Y[:, end:] @ SH[end:, block])
            if end - start == 1:
                Y[:, block] = self.pencil.solve(self._values[start], rhs)
            else:
                # The block [a, b; c, a] has the eigenvector (1, i t): one complex solve gives both.
                t = self._values[start].imag / SH[start, start + 1]
                y = self.pencil.solve(self._values[start], rhs @ np.array([[1], [1j * t]]))
                Y[:, block] = np.hstack([y.real, y.imag / t])
            end = start
        return Y
