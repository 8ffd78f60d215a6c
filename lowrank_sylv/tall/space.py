"""Every operation that sums over the n rows of a tall array."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..linalg.arrays import Array, column_norms, inner, norm

_TALL_ENOUGH = 5  # rows for each column, from which a QR of pending blocks costs little extra


class TallSpace:
    """Where the rows of tall arrays live. Here, all are in this process.

    The methods add tall arrays and multiply them by small ones as NumPy arrays, and come here for
    everything else. So a subclass whose arrays hold only some of the rows runs the same methods.
    """

    def sum(self, part: Any) -> Any:
        """The total over all rows, given that over the rows held here."""
        return part

    def max(self, part: Any) -> Any:
        return part

    def size(self, rows: int) -> int:
        """n, given the number of rows held here."""
        return rows

    def generator(self, seed: int) -> np.random.Generator:
        """The source of random rows."""
        return np.random.default_rng(seed)

    def inner(self, Q: Any, W: Array) -> Array:
        """Qᴴ W."""
        product: Array = self.sum(inner(Q, W))
        return product

    def norm(self, W: Array) -> float:
        return norm(W)

    def column_norms(self, W: Array) -> Array:
        return column_norms(W)

    def householder(self, W: Array) -> tuple[Array, Array]:
        """W = Q R, with orthonormal Q whatever the condition of W."""
        Q, R = np.linalg.qr(W)
        return Q, R

    def triangle(self, blocks: Iterable[Array]) -> Array:
        """The R of a QR decomposition of these blocks of rows."""
        pending: list[Array] = []
        for block in blocks:
            pending.append(block)
            if sum(map(len, pending)) > _TALL_ENOUGH * block.shape[1]:
                pending = [np.asarray(np.linalg.qr(np.vstack(pending), mode="r"))]
        return np.asarray(np.linalg.qr(np.vstack(pending), mode="r"))


LOCAL = TallSpace()
