"""The true residual. For a low-rank X it comes from the factors, a few rows at a time.

The residual is R = Σ Lⱼ Sⱼ Rⱼᴴ, with tall Lⱼ and Rⱼ whose terms cancel to many digits, so Gram
matrices alone cannot give its norm. Let Q and Z be orthonormal bases of E U and F V. Then

    ‖R‖² = ‖R Z‖² + ‖Rᴴ Q‖² − ‖Qᴴ R Z‖² + ‖(I − Q Qᴴ) R (I − Z Zᴴ)‖².

R Z and Rᴴ Q are thin, and are formed. The last part holds only what the Nᵢ and C have outside
the bases. That is small term by term, and Gram matrices do give it. Where not, QR does.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import EPS, Array, column_norms, herm, hermitian_part, norm
from ..linalg.operators import Factored, apply, dense, row_block
from ..tall.lowrank import LowRank, is_hermitian, trusted
from .problem import Matrix, Problem, Side

_CHUNK = 2**19  # entries


def residual_norm(problem: Problem, X: Matrix) -> float:
    """‖left side − C‖_F."""
    C = problem.C
    if isinstance(X, LowRank) and isinstance(C, LowRank):
        left, right, S = _factors(problem, X, C)
        if (size := _split_norm(left, right, S)) is not None:
            return size
        L = _triangle(map(np.hstack, left.chunks()))
        R = L if right is left else _triangle(map(np.hstack, right.chunks()))
        return norm(L @ S @ herm(R))
    return norm(problem.apply(as_dense(X)) - as_dense(C))


def residual_factors(problem: Problem, X: LowRank) -> LowRank:
    """C − left side, uncompressed."""
    left, right, S = _factors(problem, X, as_lowrank(problem.C))
    U = left.whole()
    return trusted(U, U if right is left else right.whole(), -S)


def as_dense(X: Matrix) -> Array:
    return X.toarray() if isinstance(X, LowRank) else X


def as_lowrank(X: Matrix) -> LowRank:
    """X with orthonormal factors, of which one is the identity."""
    if isinstance(X, LowRank):
        return X
    n, m = X.shape
    if n == m:
        return trusted(I := np.eye(n), I, X)
    if n < m:
        Q, R = np.linalg.qr(herm(X))
        return trusted(np.eye(n), Q, herm(R))
    Q, R = np.linalg.qr(X)
    return trusted(Q, np.eye(m), R)


class _Images:
    """The tall matrix [A U, E U, N₁ U, …, C's factor], in blocks of rows that fit the cache.

    Of an operator P Qᴴ of low rank it holds P, and `weights` has Qᴴ U.
    """

    def __init__(self, side: Side, U: Array, C: Array) -> None:
        self.U = U = np.ascontiguousarray(U)
        self.parts: list[tuple[Any, bool]] = []  # a matrix, and whether U is still to be applied
        self.weights: list[Array | None] = []
        for P in side.operators:
            thin, lazy = isinstance(P, Factored) and P.rank < U.shape[1], sp.issparse(P)
            self.weights.append(herm(P.Q) @ U if thin else None)
            self.parts.append((P.P if thin else P if lazy else apply(P, U), lazy))
        self.parts.append((C, False))
        ends = np.cumsum([0, *((U if lazy else P).shape[1] for P, lazy in self.parts)])
        self.columns = [slice(a, b) for a, b in pairwise(ends)]
        self.width = int(ends[-1])
        self.dtype = np.result_type(U, *(P.dtype for P, _ in self.parts))

    def chunks(self) -> Iterator[list[Array]]:
        """The parts of each block of rows. Making them again costs less than keeping them."""
        n, height = len(self.U), max(_CHUNK // max(self.width, 1), 1024)
        for start in range(0, n, height):
            blocks = ((row_block(P, start, start + height), lazy) for P, lazy in self.parts)
            yield [P @ self.U if lazy else dense(P) for P, lazy in blocks]

    def whole(self) -> Array:
        return np.block(list(self.chunks()))


def _factors(problem: Problem, X: LowRank, C: LowRank) -> tuple[_Images, _Images, Array]:
    """Left side − C = left · S · rightᴴ."""
    left = _Images(problem.left, X.U, C.U)
    one_sided = problem.right is problem.left and X.U is X.V
    right = left if one_sided else _Images(problem.right, X.V, C.V)
    S = np.zeros((left.width, right.width), np.result_type(X.core, C.core, left.dtype, right.dtype))
    for i in range(len(left.weights)):
        j = 1 - i if i < 2 else i
        weighted = apply(left.weights[i], X.core)
        S[left.columns[i], right.columns[j]] = herm(apply(right.weights[j], herm(weighted)))
    S[left.columns[-1], right.columns[-1]] = -C.core
    if one_sided and problem.hermitian and is_hermitian(X.core, 0):
        S = hermitian_part(S)
    return left, right, S


@dataclass
class _Split:
    """The images on one side, split by an orthonormal basis Q of T = E U."""

    inside: Array  # Qᴴ · images
    coefficients: Array  # T⁺ · images
    condition: float  # that of T, by which the Gram matrix amplifies rounding


def _split(images: _Images) -> _Split | None:
    """None if E U is too ill-conditioned for its Gram matrix."""
    T = images.columns[1]
    G = np.asarray(sum(np.hstack([herm(W[1]) @ part for part in W]) for W in images.chunks()))
    lengths = np.sqrt(G[:, T].diagonal().real)
    if not (np.isfinite(G).all() and len(lengths) and lengths.all()):
        return None
    squares, V = np.linalg.eigh(G[:, T] / np.outer(lengths, lengths))
    if squares[0] < 1e-8 * squares[-1]:
        return None
    to_basis = V / np.sqrt(squares) / lengths[:, None]
    inside = herm(to_basis) @ G
    return _Split(inside, to_basis @ inside, math.sqrt(squares[-1] / squares[0]))


def _outside(images: _Images, split: _Split, parts: list[Array]) -> Array:
    """What these rows of N U and C have outside E U, up to sign."""
    first = images.columns[1].stop
    outside = parts[1] @ split.coefficients[:, first:].astype(images.dtype, copy=False)
    for part, j in zip(parts[2:], images.columns[2:], strict=True):
        outside[:, j.start - first : j.stop - first] -= part
    return np.asarray(outside)


def _sweep(images: _Images, split: _Split, combination: Array) -> tuple[float, Array]:
    """‖images · combination‖², and the Gram matrix of `_outside`."""
    squared, G = 0.0, np.zeros((), images.dtype)
    for parts in images.chunks():
        products = (part @ combination[j] for part, j in zip(parts, images.columns, strict=True))
        squared += norm(reduce(iadd, products)) ** 2
        outside = _outside(images, split, parts)
        G = G + herm(outside) @ outside
    return squared, G


def _split_norm(left: _Images, right: _Images, S: Array) -> float | None:
    """The norm by the formula above, or None if rounding could put it off by a percent."""
    if left.width * right.width < 400 or not norm(S) < 1e100:
        return None
    Q = _split(left)
    Z = Q if right is left else _split(right)
    if Q is None or Z is None:
        return None
    RZ, G = _sweep(left, Q, S @ herm(Z.inside))
    RQ, H = (RZ, G) if Z is Q and is_hermitian(S, 0) else _sweep(right, Z, herm(Q.inside @ S))
    inside = max(RZ + RQ - norm(Q.inside @ S @ herm(Z.inside)) ** 2, RZ, RQ)
    terms = norm(column_norms(Q.inside)[:, None] * S * column_norms(Z.inside))

    S = S[left.columns[1].stop :, right.columns[1].stop :]
    size = math.sqrt(inside + max(np.vdot(S, G @ S @ H).real, 0.0))
    uncancelled = np.sqrt(G.diagonal().real) @ np.abs(S) @ np.sqrt(H.diagonal().real)
    if size < 100 * math.sqrt(EPS) * uncancelled:
        L = _triangle(_outside(left, Q, parts) for parts in left.chunks())
        R = L if Z is Q else _triangle(_outside(right, Z, parts) for parts in right.chunks())
        size = math.sqrt(inside + norm(L @ S @ herm(R)) ** 2)
    noise = EPS * (max(Q.condition, Z.condition) - 3) * terms
    return size if size >= 30 * noise else None


def _triangle(blocks: Iterable[Array]) -> Array:
    """The R of a QR decomposition of these blocks of rows."""
    pending: list[Array] = []
    for block in blocks:
        pending.append(block)
        if sum(map(len, pending)) > 5 * block.shape[1]:
            pending = [np.asarray(np.linalg.qr(np.vstack(pending), mode="r"))]
    return np.asarray(np.linalg.qr(np.vstack(pending), mode="r"))
