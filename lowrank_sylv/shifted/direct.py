"""Direct solvers for A + σ E, and the protocol by which a user brings another."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..linalg.arrays import Array
from ..linalg.operators import Operator, symmetry

Solve: TypeAlias = Callable[..., Array]
Factor: TypeAlias = Callable[[complex], Solve]

_log = logging.getLogger(__name__)

_NARROW = 8  # the half-bandwidth up to which LAPACK's band solvers beat a sparse LU


class LinearSolver(Protocol):
    """What ``linear_solver=`` takes.

    It is called with (A, E) for each side of X, and returns a context manager that lasts for the
    solve. That yields ``factor``, and ``factor(shift)`` returns a function that solves
    (A + shift · E) x = b for an n × k block b.

    E is a sparse identity where the equation has none. A shift is a float unless it is complex,
    and b is real if A, E and the shift are. A singular matrix raises ``LinAlgError``, or a
    ``RuntimeError`` that says "singular", in ``factor`` or in the solve.

    Examples
    --------
    >>> @contextmanager
    ... def superlu(A, E):
    ...     yield lambda shift: splu((A + shift * E).tocsc()).solve
    """

    def __call__(self, A: Any, E: Any, /) -> AbstractContextManager[Factor]: ...


@contextmanager
def direct(A: Operator, E: Operator) -> Iterator[Factor]:
    """The default `LinearSolver`."""
    yield Direct(A, E).factor


def is_narrow(*matrices: Operator) -> bool:
    """Whether all are sparse with a narrow band, so that factoring costs no more than solving."""
    return all(A is None or (sp.issparse(A) and bandwidth(A) <= _NARROW) for A in matrices)


def bandwidth(A: Any) -> int:
    entries = A.tocoo(copy=False)
    return int(np.abs(entries.row - entries.col).max(initial=0))


def separator_size(A: Operator) -> float:
    """About how many unknowns cut the graph of a sparse A in two: its mean reordered profile."""
    if not sp.issparse(A):
        return 0.0
    entries = sp.coo_array(A)
    position = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(A)))
    i, j = position[entries.row], position[entries.col]
    profile = np.zeros(len(position), int)
    np.maximum.at(profile, np.maximum(i, j), np.abs(i - j))
    return float(profile.mean())


class Direct:
    """Factors A + σ E by the best routine for its structure.

    Each solve takes ``adjoint=True`` for the conjugate transpose.
    """

    def __init__(self, A: Operator, E: Operator) -> None:
        self.A, self.E = A, E
        self._analysis: Any = None

    @cached_property
    def _hermitian(self) -> bool:
        return symmetry(self.A) == 1 and symmetry(self.E) == 1

    @cached_property
    def _bandwidth(self) -> int:
        return max(bandwidth(self.A), bandwidth(self.E))

    def factor(self, shift: complex) -> Solve:
        K = self.A + shift * self.E
        if not sp.issparse(K) or K.shape[0] < 4:
            return _dense(K.toarray() if sp.issparse(K) else np.asarray(K))
        hermitian = self._hermitian and shift.imag == 0
        if self._bandwidth <= 1:
            return (hermitian and _definite_tridiagonal(K)) or _tridiagonal(K)
        if self._bandwidth <= _NARROW:
            return _banded(K, self._bandwidth)
        return (hermitian and self._cholmod(K)) or _superlu(K)

    def _cholmod(self, K: Any) -> Solve | None:
        """None unless CHOLMOD is there and ±K is definite."""
        cholmod, diagonal = _cholmod_module(), K.diagonal().real
        sign = np.sign(diagonal[0])
        if cholmod is None or not (sign * diagonal > 0).all():
            return None
        if self._analysis is None:
            pattern = (abs(self.A) + abs(self.E)).astype(K.dtype)
            self._analysis = cholmod.analyze(_for_cholmod(pattern))
        try:
            factor = self._analysis.cholesky(_for_cholmod(sign * K))
        except cholmod.CholmodError:
            return None
        # The simplicial mode accepts an indefinite matrix, for which it is unstable.
        if not (factor.D().real > 0).all():
            return None
        return lambda b, adjoint=False: sign * factor(b)


def _for_cholmod(K: Any) -> Any:
    K = sp.csc_matrix(K)
    K.indices, K.indptr = K.indices.astype(np.int32), K.indptr.astype(np.int32)
    return K


@cache
def _cholmod_module() -> Any:
    """scikit-sparse's CHOLMOD, if it is installed and solves a small system as we expect."""
    try:
        from sksparse import cholmod

        K = _for_cholmod(np.array([[2.0, 1.0], [1.0, 3.0]]))
        factor = cholmod.analyze(K).cholesky(K)
        works = np.allclose(K @ factor(np.eye(2)), np.eye(2)) and (factor.D() > 0).all()
        return cholmod if works and issubclass(cholmod.CholmodError, Exception) else None
    except Exception as error:  # another version may fail in any way
        _log.debug("SuperLU is used, as CHOLMOD is not available: %r", error)
        return None


def _superlu(K: Any) -> Solve:
    K = sp.csc_array(K)
    K.indices, K.indptr = K.indices.astype(np.intc), K.indptr.astype(np.intc)
    # A symmetric ordering halves the fill, but only while the pivots stay on the diagonal.
    diagonal = np.abs(K.diagonal())
    off_diagonal = abs(K) @ np.ones(K.shape[0]) - diagonal
    options = {}
    if (diagonal >= 0.05 * off_diagonal).all():
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 1e-3,
            "relax": 1,
            "panel_size": 4 if K.nnz < 300_000 else 10,
            "options": {"SymmetricMode": True},
        }
    lu = splu(K, **options)
    return lambda b, adjoint=False: lu.solve(b, "H" if adjoint else "N")


def _lapack(name: str, *arrays: Array, **options: Any) -> list[Any]:
    *results, info = get_lapack_funcs(name, arrays[:1])(*arrays, **options)
    if info:
        raise np.linalg.LinAlgError("The matrix is singular.")
    return list(results)


def _dense(K: Array) -> Solve:
    lu = _lapack("getrf", K)
    return lambda b, adjoint=False: _lapack("getrs", *lu, b, trans=2 * adjoint)[0]


def _tridiagonal(K: Any) -> Solve:
    lu = _lapack("gttrf", K.diagonal(-1), K.diagonal(), K.diagonal(1))
    return lambda b, adjoint=False: _lapack("gttrs", *lu, b, trans="C" if adjoint else "N")[0]


def _definite_tridiagonal(K: Any) -> Solve | None:
    if K.dtype.kind == "c":
        return None
    sign = np.sign(K.diagonal()[0])
    try:
        d, e = _lapack("pttrf", sign * K.diagonal(), sign * K.diagonal(1))
    except np.linalg.LinAlgError:
        return None
    d *= sign
    return lambda b, adjoint=False: _lapack("pttrs", d, e, b)[0]


def _banded(K: Any, width: int) -> Solve:
    entries = K.tocoo()
    bands = np.zeros((3 * width + 1, K.shape[0]), K.dtype, order="F")
    bands[2 * width + entries.row - entries.col, entries.col] = entries.data
    lu, pivots = _lapack("gbtrf", bands, kl=width, ku=width)
    return lambda b, adjoint=False: _lapack(
        "gbtrs", lu, kl=width, ku=width, b=b, ipiv=pivots, trans=2 * adjoint
    )[0]
