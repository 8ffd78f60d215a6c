"""The splitting in the coordinates of the two Schur forms."""

from functools import cached_property

import numpy as np

from ...errors import SingularEquationError
from ...linalg.arrays import EPS, Array, herm
from ...linalg.operators import combine, identity_like
from ...linalg.triangular import solve_lyapunov, solve_sylvester
from ...problem.problem import Problem, Side
from .clash import SINGULAR_PENCIL, describe_clash, quotient
from .coupling import Coupling, Terms, single, transformed, two_sided
from .operator import Splitting
from .reduction import Reduction, SingularMass, reduce_both


class SchurSplitting(Splitting):
    """L(Y) = T Y + Y Sᴴ for the Schur forms T and S of the two sides."""

    def __init__(self, problem: Problem, *, hermitian: bool = False) -> None:
        sides, self._turn = (problem.left, problem.right), (0.0, 0.0)
        try:
            self.left, self.right = reduce_both(*sides, problem.dtype)
        except SingularMass:
            self.left, self.right = self._rotate(problem)
        self.hermitian = hermitian and self.right is self.left
        self._factor = 1 + self._turn[0] * self._turn[1]
        self._terms = [
            (N * self._factor if self._factor != 1 else N, M) for N, M in problem.terms[2:]
        ]
        self.coupled = bool(self._terms)
        self._sums = self.left.eigenvalues[:, None] + self.right.eigenvalues.conj()
        self.clash = self._find_clash(problem)
        if self.clash and not problem.left.N:
            raise SingularEquationError(self.clash)
        if self.clash:
            self._shift_L(problem)
        self.has_rough_Pi = not self.shift and self._sums.size >= 200**2

    def _rotate(self, problem: Problem) -> tuple[Reduction, Reduction]:
        """Mix A into E and B into F, which for any a and b only multiplies L by 1 + a b."""
        (A, E, *_), (B, F, *_) = problem.left.operators, problem.right.operators
        E, F = (identity_like(P) if Q is None else Q for P, Q in ((A, E), (B, F)))
        p, q = problem.left.magnitudes, problem.right.magnitudes
        scale = (p[0] + q[0] or 1.0) / (p[1] + q[1] or 1.0)
        for tangent in (0.6180339887, -0.4142135624):
            a, b = self._turn = tangent * scale, tangent / scale
            left = Side(combine(A, -a, E), combine(E, b, A))
            right = Side(combine(B, a, F), combine(F, -b, B))
            try:
                return reduce_both(left, right, problem.dtype)
            except SingularMass:
                continue
        raise SingularEquationError(SINGULAR_PENCIL)

    def _find_clash(self, problem: Problem) -> str:
        """Describe the pair of eigenvalues that makes L singular, if there is one."""
        # With N terms a clash only calls for a shift, and a near one should get that too.
        gaps, noise = np.abs(self._sums), (1000 if self.coupled else 4) * EPS
        if gaps.min() > noise * (self.left.uncertainty.max() + self.right.uncertainty.max()):
            return ""
        gaps -= noise * np.add.outer(self.left.uncertainty, self.right.uncertainty)
        i, j = np.unravel_index(gaps.argmin(), gaps.shape)
        if gaps[i, j] > 0:
            return ""
        a, b = self._turn
        lam, mu = complex(self.left.eigenvalues[i]), complex(self.right.eigenvalues[j])
        return describe_clash(problem, quotient(lam + a, 1 - b * lam), quotient(mu - a, 1 + b * mu))

    def _shift_L(self, problem: Problem) -> None:
        """Of shifts near the size of Π, take the one that leaves L farthest from singular."""
        size = problem.magnitude_of_Pi or 1.0
        size = np.copysign(max(size, 1e-8 * np.abs(self._sums).max()), self._sums.real.mean())
        shifts = size * np.array([1.0, 0.61, 1.37, -0.83])
        self.shift = float(max(shifts, key=lambda s: np.abs(self._sums + s).min()))
        self._sums = self._sums + self.shift
        T = self.left.T + self.shift * (1 if self.left.T.ndim == 1 else np.eye(len(self.left.T)))
        self.left = Reduction(T, self.left.Z, self.left.W)
        self.hermitian = False

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        return transformed(self._terms, self.left, self.right)

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling.of(self._terms, self.left, self.right, self.hermitian)

    @cached_property
    def _rough_coupling(self) -> Coupling:
        return self._coupling.in_single_precision()

    def enter(self, C: Array) -> Array:
        return two_sided(herm(self.left.W), C, herm(self.right.W), self.hermitian) * self._factor

    def leave(self, Y: Array) -> Array:
        return two_sided(self.left.Z, Y, self.right.Z, self.hermitian)

    def L(self, Y: Array) -> Array:
        if self._diagonal:
            return np.asarray(self._sums * Y)
        half = self.left.times(Y)
        return np.asarray(half + herm(half if self.hermitian else self.right.times(herm(Y))))

    def Pi(self, Y: Array) -> Array:
        return self._coupling(Y) - self.shift * Y if self.shift else self._coupling(Y)

    def rough_Pi(self, Y: Array) -> Array:
        return self._rough_coupling(single(Y)).astype(Y.dtype)

    @property
    def _diagonal(self) -> bool:
        return self.left.T.ndim == self.right.T.ndim == 1

    def _invert(self, C: Array) -> Array:
        if self._diagonal:
            return np.asarray(C / self._sums)
        if self.hermitian:
            return solve_lyapunov(self.left.triangular, C)
        return solve_sylvester(self.left.triangular, self.right.triangular, C)
