"""Telling a singular equation from one that a method merely fails on."""

from typing import NoReturn

import numpy as np
import scipy.linalg

from ..errors import SingularEquationError
from ..linalg.arrays import EPS, Array, norm
from ..linalg.operators import Operator, dense, is_matrix, magnitude, sandwich
from ..methods.dense.clash import describe_clash
from ..methods.dense.direct import WHOLE_SINGULAR
from ..methods.dense.kronecker import Kronecker
from ..methods.dense.schur import SchurSplitting
from ..methods.method import Iterate
from ..problem.monitor import Monitor
from ..problem.problem import Matrix, Problem, Side
from ..problem.residual import as_dense
from ..shifted.pencil import open_pencil
from ..tall.lowrank import LowRank, trusted

_KRONECKER = 1024  # the unknowns up to which the whole operator is factored
_DENSE = 600  # the order up to which eigenvalues are computed, and X is formed


def refuse_if_singular(problem: Problem) -> None:
    """Raise if a test that is cheap at this size finds the equation singular."""
    n, m = problem.shape
    if n * m <= _KRONECKER:
        refuse_if_huge(problem, Kronecker()._run(problem.with_dense_C(), Monitor(0.5), None))
    elif problem.left.N:
        return
    elif max(n, m) <= _DENSE:
        SchurSplitting(problem)  # names the eigenvalues that clash
    elif all(map(_has_null_vector, {problem.left, problem.right})):
        raise SingularEquationError(describe_clash(problem, 0.0, 0.0))


def _has_null_vector(side: Side) -> bool:
    if not is_matrix(side.A):
        return False
    with open_pencil(side.A, None) as pencil:
        return not pencil.is_regular(0.0)


def refuse_if_huge(problem: Problem, result: Iterate) -> None:
    """Raise if X is so large that, to rounding, the left side is zero on it."""
    stated = problem.stated or problem
    X, limit = problem.restate(result.X), 0.01 * (1 + result.residual)
    if stated.floor(X) > limit and _entrywise_floor(stated, X) > limit:
        _refuse(problem)


def _refuse(problem: Problem) -> NoReturn:
    """Name the eigenvalues that come closest to a clash: rounding splits defective ones widely."""
    if problem.left.N or max(problem.shape) > _DENSE:
        raise SingularEquationError(WHOLE_SINGULAR)
    SchurSplitting(problem)
    left, right = _eigenvalues(problem.left), _eigenvalues(problem.right)
    gaps = np.abs(np.add.outer(left, right.conj()))
    if problem.discrete:  # the Cayley transform sends 1 to 0, and −1 to infinity
        gaps /= np.outer(1 + np.abs(left), 1 + np.abs(right))
    else:
        gaps /= np.abs(left).max(initial=0.0) or 1.0
    if gaps.min(initial=1.0) > 1e-3:
        raise SingularEquationError(WHOLE_SINGULAR)
    i, j = np.unravel_index(gaps.argmin(), gaps.shape)
    raise SingularEquationError(describe_clash(problem, complex(left[i]), complex(right[j])))


def _eigenvalues(side: Side) -> Array:
    values = scipy.linalg.eigvals(dense(side.A), None if side.E is None else dense(side.E))
    return np.asarray(values[np.isfinite(values)])


def _entrywise_floor(problem: Problem, X: Matrix) -> float:
    """As `Problem.floor`, but not misled by rows and columns of very different sizes."""
    terms = [(*_bound(P), *_bound(Q)) for P, Q in problem.terms]
    if isinstance(X, LowRank) and max(X.shape) > _DENSE:
        U, V, core = np.abs(X.U), np.abs(X.V), np.abs(X.core)
        sizes = (
            p * q * trusted(sandwich(P, U, None), sandwich(Q, V, None), core).norm()
            for P, p, Q, q in terms
        )
    else:
        Y = np.abs(as_dense(X))
        sizes = (p * q * norm(sandwich(P, Y, Q)) for P, p, Q, q in terms)
    return EPS * sum(sizes) / problem.norm_C


def _bound(P: Operator) -> tuple[Operator, float]:
    """|P| as an operator and a factor. Without its entries, that is the identity and its norm."""
    return (abs(P), 1.0) if is_matrix(P) else (None, magnitude(P))
