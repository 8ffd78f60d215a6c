"""Which variables of a workspace are a model's matrices, and which only share a letter with one."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ._limit import describe
from ._matrix import listing, require_matrix
from ._stored import from_factors, has_factors
from ._values import Matrix, Variables, is_matrix

_log = logging.getLogger(__name__)

ROLE = r"[A-F]|[NM](?:_?\d{1,9})?"
LISTS = "N", "M", "P", "Q"  # the roles that have a matrix for each term


def role_names(scope: Variables) -> list[str]:
    return [name for name in scope if re.fullmatch(ROLE, name, re.IGNORECASE)]


def collect(scope: Variables) -> Variables:
    """Return the matrices by their roles, with a list for N and for M."""
    groups = defaultdict(list)
    # Beside the matrices M and K, a number A is an area or a factor of the damping.
    if _shape(scope, "A") == (1, 1) and _shape(scope, "M") == _shape(scope, "K") > (1, 1):
        scope = {name: value for name, value in scope.items() if name not in ("A", "a")}
    for name in role_names(scope):
        if _is_placeholder(name, scope) or _is_stray(name, scope):
            _log.info("%s is no matrix of the model, and is left out", name)
        else:
            groups[name[0].upper()].append(name)
    return {letter: role_value(letter, names, scope) for letter, names in sorted(groups.items())}


def role_value(letter: str, names: list[str], scope: Variables) -> Any:
    """The matrix, or the list of terms, that these variables hold."""
    if letter in LISTS and all(name[1:] for name in names):
        return [coefficient(name, scope[name]) for name in _in_order(names)]
    if len(names) > 1:
        raise InputError(f"{letter} is ambiguous: it holds {listing(names)}. Keep one form.")
    return (terms if letter in LISTS else coefficient)(names[0], scope[names[0]])


def terms(name: str, value: Any) -> list[Matrix]:
    if isinstance(value, list):
        return [coefficient(f"{name}{{{k}}}", item) for k, item in enumerate(value, 1)]
    if isinstance(value, np.ndarray) and value.ndim == 3:
        if value.shape[0] == value.shape[1]:  # MATLAB's N(:, :, i)
            return list(np.moveaxis(value, 2, 0))
        if value.shape[1] == value.shape[2]:  # NumPy's N[i]
            return list(value)
        raise InputError(f"{name} has size {describe(value.shape)}. Save it as n × n × k.")
    return [coefficient(name, value)]


def coefficient(name: str, value: Any) -> Matrix:
    return from_factors(value) if has_factors(value) else require_matrix(name, value)


def check_roles(
    model: Variables, name: str, needed: Sequence[str], allowed: Sequence[str], purpose: str
) -> None:
    """Refuse a model that lacks a matrix, or has one that it would be wrong to leave out."""
    model = {role: value for role, value in model.items() if role != "dt"}
    if missing := [role for role in needed if role not in model]:
        hint = " A model of second order needs an M." if "K" in model and "M" not in model else ""
        raise InputError(
            f"There is no {' and no '.join(missing)} in {name}. Of a model's matrices it has "
            f"only {listing(model)}. Add or rename what is missing for {purpose}.{hint}"
        )
    if extra := [role for role in model if role not in (*needed, *allowed)]:
        hint = " A mass matrix must be named E." if "M" in extra else ""
        raise InputError(
            f"Remove {' and '.join(extra)} from {name}: there is no such matrix in {purpose}.{hint}"
        )


def orient(matrix: Matrix, n: int, axis: int) -> Matrix:
    """Transpose a vector of length n that lies the wrong way, and leave any other matrix alone.

    `axis` is the one that must have length n: 0 for an input matrix B, 1 for an output matrix C.
    """
    if not is_matrix(matrix) or matrix.shape != ((1, n), (n, 1))[axis]:
        return matrix
    return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T


def _shape(scope: Variables, role: str) -> tuple[int, ...]:
    return getattr(scope.get(role, scope.get(role.lower())), "shape", ())


def _is_placeholder(name: str, scope: Variables) -> bool:
    """Recognize E = [], and a size such as n = 48 where no term can be 1 × 1."""
    value = scope[name]
    if not is_matrix(value):
        return isinstance(value, list) and not value
    if name[0] in "nNmM" and isinstance(value, np.ndarray) and value.shape == (1, 1):
        shape, number = _shape(scope, "A" if name[0] in "nN" else "B"), value.item()
        return bool(shape != (1, 1) and number == abs(number) and number.real.is_integer())
    return value.shape == (0, 0) and not name[1:]


def _is_stray(name: str, scope: Variables) -> bool:
    """Recognize a lower-case variable that is something else, such as a frequency f."""
    value, letter = scope[name], name[0]
    if letter.isupper():
        return False
    shape = value.shape if is_matrix(value) else None
    # D and F go with B and C, so they are spelled as one of those is.
    if letter in "df" and all(role in scope or role.lower() not in scope for role in "BC"):
        fitting = _shape(scope, "B" if letter == "f" else "C")[:1] + _shape(scope, "B")[1:]
        if shape == fitting and name.upper() not in scope:
            message = (
                "%s is left out of the model, whose B and C are capitals. To use it, name it %s."
            )
            _log.warning(message, name, name.upper())
        return True
    if name.upper() in scope and not _is_placeholder(name.upper(), scope):
        return shape != _shape(scope, name.upper())
    if letter in "abcd":
        return False
    if shape is None:
        return isinstance(value, str)
    # What is left has to be square. Only a matrix can be meant for one of the wrong order.
    return 1 in shape and (
        shape != (1, 1) or _shape(scope, "A" if letter in "en" else "B") != shape
    )


def _in_order(names: list[str]) -> list[str]:
    numbered = sorted((int(name[1:].lstrip("_")), name) for name in names)
    for expected, (number, _) in enumerate(numbered, min(numbered[0][0], 1)):
        if number != expected:
            fault = f"{expected} is missing" if number > expected else f"{number} is there twice"
            filler = "a zero matrix for one that is absent"
            filler = "an empty matrix for an identity" if names[0][0] in "PpQq" else filler
            raise InputError(
                f"it is ambiguous: among {listing(name for _, name in numbered)}, number {fault}. "
                f"Number the terms 1, 2, ..., with {filler}."
            )
    return [name for _, name in numbered]
