"""The equation projected on two bases, and its current solution Y."""

import numpy as np

from ...linalg.arrays import EPS, Array, herm, hermitian_part, padded
from ...linalg.operators import combine
from ...linalg.svd import svd
from ...problem.compression import Sketch, compress, or_untruncated
from ...problem.monitor import Monitor
from ...problem.problem import Matrix, Problem, Side, paired
from ...problem.residual import as_dense, as_lowrank
from ...problem.solution import Status
from ...tall.basis import Basis
from ...tall.lowrank import LowRank, trusted
from ..dense.gmres import GMRES
from ..dense.method import DenseMethod
from ..method import Iterate

_INNER_STEPS = 200
_LABORED = 80  # inner steps that point to a nearly singular equation


class Projection:
    """X ≈ Q Y Zᴴ for the bases Q of `left` and Z of `right`, which may be one object."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.C = problem, as_lowrank(problem.C)
        self.left = self.right = Basis(problem.left, self.C.U, problem.dtype, seed=1)
        if problem.right is not problem.left:
            self.right = Basis(problem.right, self.C.V, problem.dtype, seed=2)
        self.Y = np.zeros((0, 0), problem.dtype)
        self.singular: Exception | None = None  # why the last small equation could not be solved

    @property
    def bases(self) -> list[Basis]:
        return [self.left] if self.right is self.left else [self.left, self.right]

    @property
    def size(self) -> int:
        return max(self.left.size, self.right.size)

    @property
    def is_invariant(self) -> bool:
        """Whether bases that cannot grow are invariant under the whole operator, and not just L."""
        return not self.problem.left.N or self.Y.shape == self.problem.shape

    def leading_factors(self, most: int) -> tuple[Array, Array]:
        """Orthonormal columns that span C on the left and on the right, at most `most` of them."""
        C = self.C
        if self.right is self.left and not self.problem.hermitian:
            U, s, _ = svd(np.hstack([C.core, herm(C.core)]))
            V = U
        else:
            U, s, V = svd(C.core, hermitian=self.problem.hermitian)
        r = min(np.count_nonzero(np.abs(s) > 4 * EPS * abs(s[0])), most)
        return C.U @ U[:, :r], C.V @ V[:, :r]

    def include(self, X: LowRank) -> None:
        """Extend the bases to hold X, and take it as Y."""
        self.left.extend(X.U)
        self.right.extend(X.V)
        self.Y = (herm(self.left.Q) @ X.U) @ X.core @ (herm(X.V) @ self.right.Q)

    def project(self) -> Problem:
        """Bring `small`, `sketch` and the shape of Y up to date with the bases."""
        one = self.right is self.left
        left, U = self.left.projected()
        right, V = (left, U) if one else self.right.projected()
        C = U @ self.C.core @ herm(V)
        self.small = Problem(
            left,
            right,
            hermitian_part(C) if self.problem.hermitian else C,
            exponent_eigenvalues=self.problem.exponent_eigenvalues,
            discrete=self.problem.discrete,
        )
        *P, U = self.left.split()
        *Q, V = (*P, U) if one else self.right.split()
        self.split = [*P, U], [*Q, V]
        shared = len(U) - self.left.size if one else 0
        self.sketch = Sketch(paired(P, Q), U @ self.C.core @ herm(V), shared)
        self.Y = padded(self.Y, self.small.shape)
        return self.small

    def solve(self, inner: DenseMethod, rtol: float, outer: Monitor) -> Status | None:
        """Solve for Y, starting from the last. Returns the inner solver's trouble, if any."""
        small, self.singular = self.project(), None
        if small.norm_C == 0:
            return None
        monitor = Monitor(rtol * self.problem.norm_C / small.norm_C, _INNER_STEPS)
        try:
            Y, residual = inner._run(small, monitor, self.Y)
        except np.linalg.LinAlgError as error:
            self.singular = error
            Y, residual = self._nearby_solution(), 0.0
        self.Y = hermitian_part(as_dense(Y)) if self.problem.hermitian else as_dense(Y)
        outer.solves += monitor.solves
        at_floor = residual <= 10 * small.floor(self.Y) < 1e-3
        if at_floor or (residual <= 10 * monitor.rtol and len(monitor.history) < _LABORED):
            return None
        return monitor.status or Status.STAGNATED

    def _nearby_solution(self) -> Matrix:
        """The next space is most likely regular, and a shifted L shows where to extend."""
        (A, E, *_), (B, F, *_) = self.small.left.operators, self.small.right.operators
        masses = self.problem.left.magnitudes[1] * self.problem.right.magnitudes[1]
        shift = 1.2345e-3 * self.problem.magnitude / (masses or 1.0)
        nearby = Problem(Side(combine(A, shift, E), E), Side(B, F), self.small.C)
        try:
            return GMRES()._run(nearby, Monitor(1e-3), None).X
        except np.linalg.LinAlgError:
            return self.small.C

    def estimate(self) -> float:
        """The relative residual of Q Y Zᴴ with all its terms, from `R` = its small image."""
        self.R = self.sketch(self.Y)
        return self.sketch.norm(self.R) / self.problem.norm_C

    def compressed(self, monitor: Monitor, Y: Array) -> Iterate:
        """The X of this Y, or of an earlier one, truncated and with its true residual."""
        Y, Q = padded(Y, self.small.shape), self.left.Q
        Z = Q if self.right is self.left else self.right.Q
        triplets = svd(Y, hermitian=self.problem.hermitian)
        best = compress(self.problem, monitor, (Q, Z), triplets, self.sketch)
        if self.sketch.norm(self.sketch(Y)) > monitor.rtol * self.problem.norm_C:
            return best
        return or_untruncated(self.problem, monitor, best, lambda: trusted(Q, Z, Y))
