"""The residual-driven rational Krylov projection, which needs no structure in the Nᵢ."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ...linalg.arrays import Array, herm
from ...linalg.operators import apply
from ...linalg.svd import svd
from ...problem.monitor import Monitor
from ...problem.problem import Problem
from ...shifted.pencil import Pencil
from ...tall.basis import Basis
from ...tall.lowrank import LowRank
from ..dense.registry import inner_solver
from ..method import Iterate
from .directions import Blocks, directions, largest, residual_vectors, views
from .galerkin import ProjectionMethod, galerkin
from .method import Pencils, column_limit
from .projected import Projection


@dataclass(frozen=True)
class Adaptive(ProjectionMethod):
    """Galerkin projection on spaces that grow by (A + σ E)⁻¹ times the residual's leading vectors.

    It finds its own poles σ, and needs neither low-rank commutators nor ρ < 1.

    Parameters
    ----------
    inner : str, dense method or DenseSolver
        Solves the projected equations.
    linear_solver : LinearSolver, optional
    """

    name = "adaptive"

    def _run_factored(
        self, problem: Problem, pencils: Pencils, monitor: Monitor, x0: LowRank | None
    ) -> Iterate:
        # The residual may stand still for long, as on lightly damped models, and then fall.
        monitor.begin(maxiter=200, patience=np.inf, growth=np.inf)
        projection, limit = Projection(problem), column_limit(problem, monitor)
        space = ResidualDriven(projection, pencils, monitor.rtol * problem.norm_C, limit)
        if x0 is not None:
            projection.include(x0)
        return galerkin(projection, space, inner_solver(self.inner), monitor, limit)


class ResidualDriven:
    """The space of `Adaptive`."""

    def __init__(
        self, projection: Projection, pencils: Pencils, tolerance: float, limit: int
    ) -> None:
        self.projection, self.pencils, self.tolerance = projection, pencils, tolerance
        self.weights = np.ones(len(projection.problem.terms) + 1)  # of the terms and of C
        self._shrunk_at = 0.03  # the residual below which the bases may next shrink
        for basis, C in zip(projection.bases, projection.leading_factors(limit // 2), strict=False):
            basis.extend(C)
            _reprobe(basis)

    def expand(self, room: int) -> bool:
        bases, sides = self.projection.bases, views(self.projection, self.pencils)
        most = len(bases) * min(max(16, self.projection.size // 2), max(room, 4))
        chosen = largest([d for view in sides for d in directions(view)], self.tolerance, most)
        before = [basis.size for basis in bases]
        for basis, pencil in zip(bases, self.pencils, strict=False):
            own = [view for view in sides if view.basis is basis]
            blocks = [b for view in own for b in residual_vectors(view, chosen, self.weights)]
            self._add(basis, pencil, blocks, room)
            _reprobe(basis)
        return [basis.size for basis in bases] != before

    def _add(self, basis: Basis, pencil: Pencil, blocks: Blocks, room: int) -> None:
        """Add the solved blocks, and more Krylov steps from them until it has grown an eighth."""
        real, goal = basis.Q.dtype.kind != "c", basis.size + min(basis.size // 8, room)
        for _ in range(8):
            solved = [(pole, pencil.solve_near(pole, W)) for pole, W in blocks]
            solved = [(pole, _real_span(V, pole) if real else V) for pole, V in solved]
            if not solved:
                return
            poles = np.concatenate([[pole] * V.shape[1] for pole, V in solved])
            new, kept = basis.extend(np.hstack([V for _, V in solved]))
            if basis.size >= goal:
                return
            new, poles = apply(pencil.E, new), poles[kept]
            blocks = [
                (pole, new[:, poles == pole][:, :: 2 if real and pole.imag else 1])
                for pole in np.unique(poles)
            ]

    def shrink(self, Y: Array) -> Array:
        """Keep the leading singular vectors of Y, and the columns added since.

        The residual must fall between two attempts, so that the iteration cannot cycle.
        """
        p = self.projection
        size = p.sketch.norm(p.R)
        if Y is not p.Y or max(Y.shape) < 80 or size > self._shrunk_at * p.problem.norm_C:
            return Y
        self._shrunk_at = size / p.problem.norm_C / 3
        U, s, V = svd(Y, hermitian=p.problem.hermitian)
        truncated = p.sketch.truncations(U, s, V)
        r = bisect_left(range(len(s)), True, key=lambda r: truncated(r) <= 1.02 * size)
        r += r // 5 + 8
        U, V = U[:, :r], V[:, :r]
        if p.right is p.left and not p.problem.hermitian:
            U = V = np.linalg.qr(np.hstack([U, V]))[0]
        if U.shape[1] > 0.75 * max(Y.shape):
            return Y
        for basis, T in zip(p.bases, (U, V), strict=False):
            basis.rotate(block_diag(T, np.eye(basis.size - len(T))))
        p.Y = herm(U) @ Y @ V
        return np.asarray(p.Y)


def _reprobe(basis: Basis) -> None:
    """A larger basis grows by more directions at once, and needs more probes to find them."""
    basis.reprobe(16 + basis.size // 12)


def _real_span(V: Array, pole: complex) -> Array:
    return np.ascontiguousarray(V).view(float) if pole.imag else V.real
