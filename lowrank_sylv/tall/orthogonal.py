"""Orthonormalization of tall blocks, on matrix products wherever the conditioning allows."""

import numpy as np

from ..linalg.arrays import EPS, Array, column_norms, herm, inner

_DEPENDENT = 1e-13  # the share of a column below which what is left of it is rounding


def extend(Q: Array, W: Array, recent: int = 0) -> tuple[Array, Array]:
    """Orthonormalize the columns of W, in order, against the orthonormal Q and each other.

    Returns the new columns, and the columns of W that they come from: dependent ones are dropped.
    Passes repeat until one cancels little. In a Krylov space of a Hermitian matrix, W lies along
    the `recent` last columns, and a cheap first pass against those saves a whole one.
    """
    kept, share = np.arange(W.shape[1]), np.ones(W.shape[1])
    left = np.zeros(1)
    for basis in [Q[:, -recent:]] * (0 < recent < Q.shape[1]) + [Q] * 3:
        H = inner(basis, W)
        if (left > 0.1).all() and np.abs(H).max(initial=0.0) < 100 * EPS:
            break
        if basis.shape[1]:
            along = basis @ H
            W = np.subtract(W, along, out=along)
        W, independent, left = _gram_schmidt(W, column_norms(H), _DEPENDENT / share)
        kept, share = kept[independent], share[independent] * left
        if basis is Q and (left > 0.5).all():
            break
    return W, kept


def _gram_schmidt(W: Array, removed: Array, dependent: Array) -> tuple[Array, Array, Array]:
    """One pass over W, whose columns have lost parts of length `removed` to the basis.

    Also returns the independent columns, and the share of each that is left.
    """
    G = herm(W) @ W
    lengths = np.sqrt(G.diagonal().real)
    before = np.hypot(lengths, removed)
    if len(G) and (lengths > dependent * before).all():
        G = G / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(G)[0] > 1e-12:
            R = herm(np.linalg.cholesky(G)) * lengths
            if ((left := R.diagonal().real / before) > dependent).all():
                return W @ np.linalg.inv(R), np.arange(len(G)), left
    # The Gram matrix cannot tell dependent columns from nearly dependent ones.
    Z, R = np.linalg.qr(W)
    small, left = np.zeros_like(R), np.zeros(len(G))
    for j, r in enumerate(R.T):
        for _ in range(2):
            r = r - small @ (herm(small) @ r)
        if (length := np.linalg.norm(r)) > dependent[j] * before[j]:
            small[:, j], left[j] = r / length, length / before[j]
    independent = np.flatnonzero(left)
    return Z @ small[:, independent], independent, left[independent]


def qr(W: Array) -> tuple[Array, Array]:
    """W = Q R with orthonormal Q, to rounding in each column of W. R need not be triangular."""
    n, k = W.shape
    if k and n >= max(4 * k, 1000):
        Q, R = W, np.eye(k)
        # Each pass rotates to the eigenvectors of the Gram matrix and gains seven digits.
        for _ in range(4):
            G = herm(Q) @ Q
            lengths = np.sqrt(G.diagonal().real)
            if not ((lengths > 1e-140) & (lengths < 1e140)).all():
                break
            squares, V = np.linalg.eigh(G / np.outer(lengths, lengths))
            s = np.sqrt(np.maximum(squares, 1e-15 * squares[-1]))
            Q, R = Q @ (V / s / lengths[:, None]), (herm(V * s) * lengths) @ R
            if squares[0] > 0.1 * squares[-1]:
                return Q, R
    Q, R = np.linalg.qr(W)
    return Q, R
