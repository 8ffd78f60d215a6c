"""A sparse matrix from its entries, of which a symmetric one lists half."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..errors import InputError
from ._values import Array, Matrix, as_sparse

# What an entry becomes on the other side of the diagonal.
MIRRORS: dict[str, Callable[[Array], Array]] = {
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


def from_triplets(
    indices: Array, values: Array, shape: tuple[int, int], symmetry: str = "general"
) -> Matrix:
    """Assemble a sparse matrix from pairs (row, column) that count from 1."""
    require_square(shape, symmetry)
    valid = (indices >= 1) & (indices <= shape) & (indices == np.floor(indices.real))
    if not valid.all():
        i, j = indices[~valid.all(axis=1)][0]
        raise InputError(
            f"it has an entry at ({i:.12g}, {j:.12g}), which is no position in a "
            f"{shape[0]} × {shape[1]} matrix. Check the size, and count rows and columns from 1."
        )
    rows, columns = indices.real.astype(np.int64).T - 1
    if symmetry != "general":
        rows, columns, values = _mirrored(rows, columns, values, symmetry)
    return as_sparse(sparse.coo_array((values, (rows, columns)), shape=shape))


def require_square(shape: tuple[int, int], symmetry: str) -> None:
    if symmetry != "general" and shape[0] != shape[1]:
        raise InputError(f"its matrix is not square, so it is not {symmetry}. Save it as general.")


def check_diagonal(diagonal: Array, symmetry: str) -> None:
    if not np.array_equal(diagonal, MIRRORS[symmetry](diagonal), equal_nan=True):
        raise InputError(f"its diagonal is not that of a {symmetry} matrix. Save it as general.")


def _mirrored(i: Array, j: Array, values: Array, symmetry: str) -> tuple[Array, Array, Array]:
    check_diagonal(values[i == j], symmetry)
    off = (i != j) & (values != 0)
    below, above = off & (i > j), off & (i < j)
    # A position as one complex number, which cannot overflow.
    if above.any() and np.isin(i[below] + 1j * j[below], j[above] + 1j * i[above]).any():
        raise InputError(
            f"it is ambiguous: it is marked {symmetry}, but lists entries on both sides of the "
            "diagonal. Mark it general, or list the lower triangle only."
        )
    mirror = MIRRORS[symmetry](values[off])
    return np.append(i, j[off]), np.append(j, i[off]), np.append(values, mirror)
