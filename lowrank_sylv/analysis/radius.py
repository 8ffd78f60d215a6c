"""An estimate of the spectral radius ρ(L⁻¹Π)."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError, SingularEquationError
from ..linalg.arrays import Array, herm, hermitian_part, norm
from ..linalg.machine import one_thread_pool
from ..linalg.operators import sandwich
from ..methods.dense.gmres import arnoldi
from ..methods.dense.operator import Splitting
from ..methods.dense.schur import SchurSplitting
from ..methods.dense.split import is_thin, split
from ..methods.lowrank.adaptive import ResidualDriven
from ..methods.lowrank.method import open_pencils
from ..methods.lowrank.projected import Projection
from ..problem.equations import Equation
from ..problem.problem import Problem, Side
from ..shifted.direct import LinearSolver
from ..shifted.pencil import SingularShift
from ..tall.lowrank import trusted

_DENSE = 300  # the order up to which ρ comes from the whole equation


def spectral_radius(equation: Equation) -> float:
    """An estimate of ρ(L⁻¹Π), where L(X) = A X Fᴴ + E X Bᴴ and Π(X) = Σ Nᵢ X Mᵢᴴ.

    The fixed-point iteration converges if ρ < 1, and only then is the solution for a bilinear
    system a Gramian. For a Stein equation, L(X) = A X Aᴴ − E X Eᴴ.

    The estimate is a Ritz value, most often right to a few percent. It is 0 with no N terms, and
    infinite if L is found singular.

    Examples
    --------
    >>> from lowrank_sylv import Lyapunov
    >>> round(spectral_radius(Lyapunov([[-1]], [[-1]], N=[[1.5]])), 6)
    1.125
    """
    if not isinstance(equation, Equation):
        raise InputError(f"equation must be a Sylvester, Lyapunov or Stein, not {equation!r}.")
    return radius(equation._problem())


def radius(problem: Problem, solver: LinearSolver | None = None) -> float:
    if not problem.left.N:
        return 0.0
    if is_thin(*problem.shape[::-1]):
        problem = problem.adjoint()
    try:
        if not all(map(_is_reducible, (problem.left, problem.right))):
            return _projected_radius(problem, solver)
        with split(problem) as op:
            start = np.random.default_rng(0).standard_normal(problem.shape).astype(problem.dtype)
            return math.inf if op.shift else abs(_dominant(op, start, 60, 1e-3)[0])
    except (SingularEquationError, SingularShift):
        return math.inf


def _is_reducible(side: Side) -> bool:
    return side.n <= _DENSE or "reduction" in side.cache or isinstance(side.A, np.ndarray)


def _dominant(op: Splitting, start: Array, steps: int, rtol: float) -> tuple[complex, Array]:
    """The Ritz pair of L⁻¹Π of largest modulus, by Arnoldi."""
    for V, H in arnoldi(lambda Y: op.solve(op.Pi(Y)), start, steps):  # noqa: B007
        values, vectors = np.linalg.eig(H[:-1])
        i = np.abs(values).argmax()
        if len(values) >= 8 and abs(H[-1, -1] * vectors[-1, i]) <= rtol * abs(values[i]):
            break
    return complex(values[i]), (vectors[:, i] @ V).reshape(start.shape)


def _projected_radius(problem: Problem, solver: LinearSolver | None) -> float:
    """Davidson's method: the residual of θ L(X) = Π(X) drives the spaces of `Adaptive`."""
    rng = np.random.default_rng(0)
    U, V = (rng.random((n, 2)) - [0.5, 0.0] for n in problem.shape)
    U, V = (np.linalg.qr(W)[0] for W in (U, V))
    start = trusted(U, U if problem.right is problem.left else V, np.eye(2))
    projection = Projection(problem := replace(problem, C=start))
    history: list[float] = []
    with one_thread_pool(), open_pencils(problem, solver) as pencils:
        space = ResidualDriven(projection, pencils, 0.0, 8)
        while len(history) < 30 and projection.size < 250:
            op = SchurSplitting(small := projection.project())
            guess = rng.standard_normal(small.shape).astype(small.dtype)
            guess = guess * (0.05 / norm(guess)) + _coordinates(op, projection.Y)
            theta, Y = _dominant(op, guess, 20, 1e-2)
            history.append(math.inf if op.shift else abs(theta))
            if len(history) > 5 and max(history[-4:]) <= 1.003 * min(history[-4:]):
                break
            Y = op.leave(Y if small.dtype.kind == "c" else Y.real + Y.imag)
            Y = hermitian_part(Y) + 1e-8 * np.eye(len(Y)) if problem.hermitian else Y
            theta = theta if small.dtype.kind == "c" else math.copysign(abs(theta), theta.real)
            projection.Y = Y / norm(Y)
            space.weights = weights = np.array([theta, theta, *[-1] * len(problem.left.N), 0])
            terms = zip(weights, projection.sketch.terms, strict=False)
            projection.R = np.sum([w * sandwich(P, projection.Y, Q) for w, (P, Q) in terms], axis=0)
            if not space.expand(32):
                break
    return history[-1]


def _coordinates(op: SchurSplitting, X: Array) -> Array:
    """The Y with op.leave(Y) = X, of length one."""
    Y = herm(np.linalg.solve(op.right.Z, herm(np.linalg.solve(op.left.Z, X))))
    return np.asarray(Y / (norm(Y) or 1.0))
