"""Choosing the form of L and Π that suits the shape of X."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from ...errors import SingularEquationError
from ...linalg.operators import combine, identity_like
from ...problem.problem import Problem, Side
from ...shifted.pencil import open_pencil
from .clash import SINGULAR_PENCIL
from .operator import Splitting
from .reduction import SingularMass, reduce
from .schur import SchurSplitting
from .thin import ThinSplitting


def is_thin(n: int, m: int) -> bool:
    """Whether m sparse factorizations of order n beat one Schur decomposition."""
    return n > 300 and m <= min(n / 8, 200)


def keeps_sparse(problem: Problem) -> bool:
    return is_thin(*problem.shape) and not isinstance(problem.left.A, np.ndarray)


@contextmanager
def split(problem: Problem, *, hermitian: bool = False) -> Iterator[Splitting]:
    """The cheapest form of L and Π for this shape."""
    if not keeps_sparse(problem):
        yield SchurSplitting(problem, hermitian=hermitian)
        return
    problem = _with_regular_F(problem)
    with open_pencil(problem.left.A, problem.left.E) as pencil:
        yield ThinSplitting(problem, pencil)


def _with_regular_F(problem: Problem) -> Problem:
    """The same equation, as A X Fᴴ + E X Bᴴ = A X (F − b B)ᴴ + (E + b A) X Bᴴ for any real b."""
    left, right = problem.left, problem.right
    with suppress(SingularMass):
        reduce(right, problem.dtype)
        return problem
    b = 0.6180339887 * (right.magnitudes[1] or 1.0) / (right.magnitudes[0] or 1.0)
    E = identity_like(left.A) if left.E is None else left.E
    right = Side(right.A, combine(right.E, -b, right.A), right.N)
    try:
        reduce(right, problem.dtype)
    except SingularMass:
        raise SingularEquationError(SINGULAR_PENCIL) from None
    return replace(problem, left=Side(left.A, combine(E, b, left.A), left.N), right=right)
