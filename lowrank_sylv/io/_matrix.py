"""One matrix out of a file."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ._formats import PathLike, naming, read_variables
from ._limit import describe
from ._values import UNNAMED, Matrix, Unreadable, Variables, built, is_matrix

_LISTED = 20  # names in a message, beyond which nobody reads on


def read_matrix(path: PathLike, name: str | None = None) -> Matrix:
    """Read a matrix from a file. The content decides the format, not the ending.

    Parameters
    ----------
    path : str or path-like
        A Matrix Market, MAT (v4 to v7.3), Octave text, ``.npy``, ``.npz``, Harwell-Boeing or
        delimited text file, gzipped or not.
    name : str, optional
        The variable to take, if the file holds several: ``"A"``, a struct's field ``"sys.A"``,
        or a cell ``"N{2}"``. The struct's name and the letter case matter only where they
        tell two variables apart. A format without names ignores it.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        Two-dimensional, float64 or complex128, and sparse if it was stored so.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or in another format, or needs more than
        4 GiB. The environment variable ``LOWRANK_SYLV_READ_LIMIT_GIB`` sets another limit.
    """
    variables = read_variables(path)
    with naming(path):
        if not isinstance(name, str | None):
            raise InputError(f"name is {name!r}. Give the name of a variable, as a str.")
        found = dict(walk(variables))
        label = _only(found) if name is None or UNNAMED in found else named(found, name)
        return built(require_matrix(label, found[label]))


def walk(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every value, nested ones too, with the expression that names it in MATLAB."""
    for name, value in variables.items():
        label = prefix + name
        yield label, value
        if isinstance(value, dict):
            yield from walk(value, label + ".")
        elif isinstance(value, list):
            yield from walk({f"{{{k}}}": item for k, item in enumerate(value, 1)}, label)


def require_matrix(label: str, value: Any) -> Matrix:
    if is_matrix(value):
        return value
    if isinstance(value, Unreadable):
        what = value.reason
    elif isinstance(value, np.ndarray):
        what = f"an array of size {describe(value.shape)}. Save one matrix of it"
    elif isinstance(value, str):
        what = "text. Save it as a matrix of numbers"
    else:
        inside = listing(name for name, _ in walk({label: value}) if name != label)
        what = f"not one matrix, but holds {inside}. Name one matrix, or save it on its own"
    raise InputError(f"{label or 'its content'} is {what}.")


def listing(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "") or "nothing"


def _only(found: Variables) -> str:
    labels = [key for key, value in found.items() if not isinstance(value, str | list | dict)]
    if not labels:
        raise InputError(f"it holds no matrix, but {listing(found)}. Save a matrix of numbers.")
    if len(labels) > 1:
        raise InputError(f"it holds {listing(labels)}. Give the name of the one that you want.")
    return labels[0]


def named(found: Variables, name: str) -> str:
    if name in found:
        return name
    inside = [label for label in found if label.endswith("." + name)]
    labels = inside or [
        label for label in found if f".{label.lower()}".endswith(f".{name.lower()}")
    ]
    if not labels:
        raise InputError(f"it has no variable {name!r}. Name one of these: {listing(found)}.")
    if len(labels) > 1:
        raise InputError(f"{name!r} is ambiguous. Name one of these: {listing(labels)}.")
    return labels[0]
