"""The pair (A, E) brought to (T, I), with T diagonal or triangular."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...linalg.arrays import Array, herm, hermitian_part, norm
from ...linalg.machine import has_spare_thread, one_thread_pool
from ...linalg.operators import Factored, Operator, apply, dense
from ...linalg.schur import eigenvalues, schur
from ...linalg.triangular import Triangular
from ...problem.problem import Side
from ...shifted.direct import bandwidth


class SingularMass(np.linalg.LinAlgError):
    """E is too close to singular to divide by."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """Wᴴ A Z = T and Wᴴ E Z = I. A diagonal T is kept as a vector. Most often W = Z is unitary."""

    T: Array
    Z: Array
    W: Array
    exact: bool = False  # A was triangular already, so that small eigenvalues are accurate

    @cached_property
    def eigenvalues(self) -> Array:
        return self.T if self.T.ndim == 1 else eigenvalues(self.T)

    @cached_property
    def uncertainty(self) -> Array:
        """The size against which each eigenvalue is rounded."""
        sizes: Array = np.abs(self.eigenvalues)
        return sizes if self.exact else np.full_like(sizes, max(sizes.max(), np.abs(self.T).max()))

    @cached_property
    def triangular(self) -> Triangular:
        return Triangular(np.ascontiguousarray(self.matrix))

    @property
    def matrix(self) -> Array:
        return np.diag(self.T).astype(self.Z.dtype) if self.T.ndim == 1 else self.T

    def times(self, Y: Array) -> Array:
        """T Y."""
        product: Array = self.T[:, None] * Y if self.T.ndim == 1 else self.T @ Y
        return product

    def transform(self, N: Operator) -> Operator:
        """Wᴴ N Z."""
        if isinstance(N, Factored):
            return Factored(herm(herm(N.P) @ self.W), herm(herm(N.Q) @ self.Z))
        return herm(self.W) @ apply(N, self.Z)


def reduce_both(left: Side, right: Side, dtype: np.dtype) -> tuple[Reduction, Reduction]:
    """The QR algorithm gains little from threads, so two of them run side by side."""
    slow = all(side.n >= 100 and not side.hermitian for side in (left, right))
    if slow and right is not left and has_spare_thread():
        with one_thread_pool(), ThreadPoolExecutor(1) as pool:
            other = pool.submit(reduce, right, dtype)
            return reduce(left, dtype), other.result()
    return reduce(left, dtype), reduce(right, dtype)


def reduce(side: Side, dtype: np.dtype) -> Reduction:
    """Done once for a side."""
    reduction: Reduction | None = side.cache.get("reduction")
    if reduction is None or reduction.Z.dtype != dtype:
        reduction = side.cache["reduction"] = _hermitian(side, dtype) or _general(side, dtype)
    return reduction


def _hermitian(side: Side, dtype: np.dtype) -> Reduction | None:
    """None unless A and E are Hermitian, and E is definite."""
    A, E = side.A, side.E
    if not side.hermitian:
        return None
    if E is None and sp.issparse(A) and A.dtype.kind != "c" and bandwidth(A) == 1:
        values, Z = _tridiagonal_eigh(A)
    elif E is None:
        A = dense(A)
        if np.count_nonzero(A) == np.count_nonzero(A.diagonal()):
            return Reduction(A.diagonal().real, I := np.eye(side.n, dtype=dtype), I, exact=True)
        values, Z = np.linalg.eigh(A)
    else:
        E = dense(E)
        try:
            K = np.linalg.cholesky(E)
        except np.linalg.LinAlgError:
            return None
        if (np.abs(K.diagonal()) ** 2 < 1e-10 * E.diagonal().real).any():
            return None
        K = _lower_inverse(K)
        values, Z = np.linalg.eigh(hermitian_part(K @ apply(A, herm(K))))
        Z = herm(K) @ Z
    Z = Z.astype(dtype, copy=False)
    return Reduction(values, Z, Z)


def _tridiagonal_eigh(A: Operator) -> tuple[Array, Array]:
    try:
        values, Z = scipy.linalg.eigh_tridiagonal(
            A.diagonal(), A.diagonal(1), lapack_driver="stevd"
        )
    except ValueError:  # older SciPy lacks this driver
        values, Z = np.linalg.eigh(dense(A))
    return values, Z


def _lower_inverse(K: Array) -> Array:
    inverse: Array = scipy.linalg.get_lapack_funcs("trtri", (K,))(K, lower=1)[0]
    return inverse


def _general(side: Side, dtype: np.dtype) -> Reduction:
    A = dense(side.A).astype(dtype, copy=False)
    if side.E is None:
        return Reduction(*_balanced_schur(A), exact=not np.tril(A, -1).any())
    E = dense(side.E).astype(dtype, copy=False)
    rows = np.abs(E).max(axis=1)[:, None]
    try:
        inverse = np.linalg.inv(E / np.where(rows > 0, rows, 1.0))
    except np.linalg.LinAlgError as error:
        raise SingularMass from error
    if not norm(inverse) < 1e7 * side.n:
        raise SingularMass
    inverse /= rows.T
    T, Z, W = _balanced_schur(inverse @ A)
    return Reduction(T, Z, herm(inverse) @ W)


def _balanced_schur(A: Array) -> tuple[Array, Array, Array]:
    """Wᴴ A Z = T. Balancing gives up unitary W and Z, so it has to shrink A a lot."""
    size = np.abs(A)
    rows, columns = size.sum(axis=1), size.sum(axis=0)
    if np.abs(rows - columns).max() > 0.9 * max(rows.max(), columns.max()):
        balanced, _, _, d, _ = scipy.linalg.get_lapack_funcs("gebal", (A,))(A, scale=1, permute=0)
        if norm(balanced) < 0.01 * norm(A):
            T, Z = schur(balanced)
            return T, d[:, None] * Z, Z / d[:, None]
    T, Z = schur(A)
    return T, Z, Z
