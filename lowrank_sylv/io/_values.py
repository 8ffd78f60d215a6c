"""What a reader returns, whichever format it reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..errors import InputError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an ndarray or a csr_array; SciPy ships no types
Variables: TypeAlias = dict[str, Any]

UNNAMED = ""  # the key of the matrix in a format that has no names
_MODEST_SIZE = 10**6  # up to this many rows or columns cost little, whatever the file holds
_ROWS_PER_ENTRY = 8  # in a real model, some matrix has about as many entries as there are rows


@dataclass(frozen=True)
class Unreadable:
    """A variable that we cannot use. It is an error only if somebody asks for it."""

    reason: str  # completes "the variable is ..."


@dataclass(frozen=True)
class Deferred:
    """A matrix that takes far more memory than its file. It is built only once it is wanted."""

    shape: tuple[int, ...]
    entries: int  # as many as the file holds
    build: Callable[[], Matrix]


OBJECT = Unreadable(
    "an object or a function. Save plain matrices; for a state-space object, "
    "those from [A, B, C, D, E] = dssdata(sys)"
)
STRUCT_ARRAY = Unreadable("an array of structs. Save the element that you want on its own")


def damaged(cause: str) -> InputError:
    return InputError(f"it is damaged or cut short: {cause}. Copy or save it again.")


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Report a failure of another library's reader, which may raise nearly anything."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(f"reading it as {kind} failed ({str(error).strip()[:200]})") from error


def is_matrix(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | Deferred) or sparse.issparse(value)
    return is_array and len(value.shape) == 2


def is_hollow(shape: tuple[int, ...], entries: int) -> bool:
    """Whether a size is large, and out of all proportion to the entries that back it."""
    return max(shape, default=0) > max(_MODEST_SIZE, _ROWS_PER_ENTRY * entries)


def stored_entries(matrix: Matrix) -> int:
    return int(matrix.entries if isinstance(matrix, Deferred) else matrix.size)


def built(value: Any) -> Any:
    return value.build() if isinstance(value, Deferred) else value


def as_dense(array: Array) -> Array:
    """Return a numeric array in double precision, with a scalar 1 × 1 and a vector a column."""
    with np.errstate(all="ignore"):  # the solver reports what is not finite
        array = array.astype(_double(array), copy=False)
    return array.reshape(array.size, 1) if array.ndim < 2 else array


def as_sparse(matrix: Any) -> Matrix:
    """Return a canonical double-precision csr_array, or its `Deferred`.

    SciPy's constructors trust compressed indices, and its kernels then write out of bounds.
    """
    if matrix.format in ("csr", "csc", "bsr"):
        if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
            raise damaged("the pointers of a sparse matrix decrease")
        with library_errors("a sparse matrix"):
            matrix.check_format(full_check=True)
    # Before duplicates are added up, which could overflow a short integer.
    matrix.data = as_dense(matrix.data).reshape(matrix.data.shape)
    if is_hollow(matrix.shape, matrix.data.size):
        return Deferred(matrix.shape, matrix.data.size, lambda: _canonical(matrix))
    return _canonical(matrix)


def _canonical(matrix: Any) -> Matrix:
    result = sparse.csr_array(matrix)
    result.sum_duplicates()
    return result


def _double(array: Array) -> type:
    return np.complex128 if array.dtype.kind == "c" else np.float64
