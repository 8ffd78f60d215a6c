"""Factors of the two Gramians."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import AccuracyWarning, ConvergenceError
from ..linalg.arrays import EPS, Array, herm, norm, scaled
from ..linalg.operators import apply, dense
from ..linalg.svd import svd
from ..problem.equations import Equation, Lyapunov, Stein
from ..problem.solution import Solution, Status
from ..solving import prepare, solve
from ..tall.lowrank import LowRank, orthonormal
from ._matrices import Matrices, coupling, dual, is_small
from ._stability import is_proven_weak, radius, too_strong, unstable

FULL = 1e-14  # a tolerance that asks for all that rounding allows


class Indefinite(np.linalg.LinAlgError):
    """The solution of a Gramian's equation is not positive semidefinite."""


class Factors(NamedTuple):
    """P = S Sᴴ and Q = R Rᴴ, with the tolerance of their equations."""

    S: Array
    R: Array
    rtol: float


def gramian_factors(s: Matrices, rtol: float | None, truncated: bool) -> Factors:
    """Both Gramians of a system whose A has passed as stable."""
    rho = 0.0 if truncated else radius(s)
    if rho >= 1 - 1e-12 and not is_proven_weak(s):
        raise too_strong(rho)
    try:
        if is_small(s):
            return _dense_factors(s, truncated)
        rtol = rtol or (1e-8 if coupling(s) else 1e-12)

        def both(adjoint: bool, equation: Lyapunov) -> Array | LowRank:
            if truncated:
                return best_effort(partial(solve, equation, rtol=rtol))
            return best_effort(partial(solver.solve, equation.C, rtol=rtol, adjoint=adjoint))

        with prepare(Lyapunov(s.A, LowRank(s.B, s.B), N=coupling(s), E=s.E)) as solver:
            S = _factor(s, truncated, partial(both, False))
            R = _factor(dual(s), truncated, partial(both, True))
        return Factors(S, R, rtol)
    except Indefinite:
        if rho > 0.8:
            raise too_strong(rho) from None
        raise unstable("the solution of its Lyapunov equation is not semidefinite") from None


def _factor(s: Matrices, truncated: bool, solver: Callable[[Lyapunov], Array | LowRank]) -> Array:
    def gramian(B: Array, N: list[Array]) -> Array:
        return square_root(solver(Lyapunov(s.A, LowRank(B, B, -np.eye(B.shape[1])), N=N, E=s.E)))

    if not truncated:
        return gramian(s.B, coupling(s))
    Z = gramian(s.B, [])
    return gramian(np.hstack([s.B, *(N @ Z for N in coupling(s))]), [])


def _dense_factors(s: Matrices, truncated: bool) -> Factors:
    """Small states would drown in the rounding of large ones, so all are scaled first."""
    d = _units(s)[:, None]
    A, E, *N = (None if M is None else dense(M) / d * d.T for M in (s.A, s.E, *s.N))
    s = Matrices(A, s.B / d, s.C * d.T, tuple(N), s.D, E)
    S, R = (_factor(side, truncated, solve_dense) for side in (s, dual(s)))
    return Factors(S * d, R / d, FULL)


def solve_dense(equation: Lyapunov | Stein) -> Array | LowRank:
    C = equation.C.toarray() if isinstance(equation.C, LowRank) else equation.C
    return solve_fully(type(equation)(equation.A, C, N=equation.N, E=equation.E))


def solve_fully(equation: Equation, rtol: float = FULL) -> Array:
    """The solution for a dense right-hand side."""
    return np.asarray(best_effort(partial(solve, equation, rtol=rtol)))


def best_effort(run: Callable[[], Solution]) -> Array | LowRank:
    """Our tolerances aim high on purpose, so a miss matters only if the residual is poor."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            solution = run()
    except ConvergenceError as error:
        if error.solution is None or not error.solution.residual <= 1e-9:
            raise
        solution = error.solution
    if solution.status is Status.ROUNDING_LIMIT and solution.residual > 1e-6:
        warnings.warn(solution.message, AccuracyWarning, stacklevel=2)
    X: Array | LowRank = solution.X
    return X


def square_root(X: Array | LowRank) -> Array:
    """Z with X = Z Zᴴ, less the eigenvalues that cannot be told from zero."""
    basis = None
    if isinstance(X, LowRank):
        X, e = orthonormal(X, one_basis=True)
        basis, X = X.U, scaled(X.core, e)
    U, values, _ = svd(X, hermitian=True)
    largest, error = values.max(initial=0.0), -values.min(initial=0.0)
    if error > 1e-5 * largest:
        raise Indefinite
    # The negative eigenvalues show how large the error is.
    keep = values > max(2 * error, EPS * largest)
    return apply(basis, U[:, keep] * np.sqrt(values[keep]))


def residual(s: Matrices, factors: Factors) -> float:
    """The larger relative residual of the two Gramians."""
    return max(
        Lyapunov(side.A, LowRank(-side.B, side.B), N=side.N, E=side.E).residual(LowRank(Z, Z))
        for side, Z in ((s, factors.S), (dual(s), factors.R))
    )


def energy(s: Matrices, factors: Factors) -> float:
    """The squared H2 norm, tr(C P Cᴴ).

    Adding ⟨Q, residual of P⟩ leaves an error that is the product of the errors of P and Q.
    """
    S, RH = factors.S, herm(factors.R)
    correction = 2 * np.vdot(RH @ (s.A @ S), RH @ apply(s.E, S)).real + norm(RH @ s.B) ** 2
    correction += sum(norm(RH @ (N @ S)) ** 2 for N in s.N)
    return max(float(norm(s.C @ S) ** 2 + correction), 0.0)


def _units(s: Matrices) -> Array:
    """Units for the states, as powers of two, in which rows and columns have like sizes."""
    links = np.abs(dense(s.A))
    b, c = np.abs(s.B).max(axis=1)[:, None], np.abs(s.C).max(axis=0)[None]
    weight = (links.diagonal().mean() or 1.0) / (math.sqrt((c @ b).item()) or 1.0)
    # B and C set the units of states that A does not link. For the others, A has the last word.
    bordered = np.block([[links, weight * b], [weight * c, np.zeros((1, 1))]])
    np.fill_diagonal(bordered, 0.0)
    d = _balancing(bordered)[:-1]
    return np.asarray(d * _balancing(links / d[:, None] * d))


def _balancing(M: Array) -> Array:
    return np.asarray(scipy.linalg.lapack.dgebal(M, scale=1)[3])
