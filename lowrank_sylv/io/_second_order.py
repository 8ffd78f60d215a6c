"""Models of second order, M q″ + D q′ + K q = B u, y = C q + Cv q′: which matrix is which."""

import logging

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..linalg.checks import require_shape
from ..mor import System
from ._limit import describe
from ._roles import check_roles, orient
from ._sizes import require_length
from ._values import Matrix, Variables, is_matrix

_log = logging.getLogger(__name__)

SECOND_ORDER_ROLE = r"K|C_?[pv]"
_PURPOSE = "a model M q'' + D q' + K q = B u, y = C q + Cv q'"


def with_stiffness(model: Variables, scope: Variables) -> Variables:
    """Add K and the like to a model with M and no A. Beside an A, drop what it was made from."""
    K = _variable(scope, "K")
    if K is None:
        return model
    if "A" not in model:
        found = {role: _variable(scope, role) for role in ("K", "Cp", "Cv")}
        # A small letter may be something else, but not if it has the size of K.
        alike = {role: P for role in "MD" if np.shape(P := _variable(scope, role)) == K.shape}
        found |= {role: [P] if role == "M" else P for role, P in alike.items() if role not in model}
        return model | {role: P for role, P in found.items() if P is not None}
    if [M.shape for M in model.get("M", [])] != [K.shape]:
        return model
    if K.shape in [model[role].shape for role in "AB" if role in model]:
        return model  # M may be a term of a Sylvester equation, or a misnamed E
    parts = "MD" if "D" in model and model["D"].shape == K.shape else "M"
    return {role: value for role, value in model.items() if role not in parts}


def is_second_order(model: Variables) -> bool:
    return "K" in model and "M" in model and "A" not in model


def first_order(model: Variables, name: str) -> Variables:
    """A, B, C, E and perhaps D, for the state (q, q′)."""
    check_roles(model, name, "MKB", ("C", "Cp", "Cv", "D", "E"), _PURPOSE)
    if len(model["M"]) > 1 or ("C" in model and "Cp" in model):
        raise InputError(f"{name} is ambiguous: {_PURPOSE} has one M, and one of C and Cp.")
    K, n = model["K"], model["K"].shape[0]
    if K.shape != (n, n):
        raise InputError(f"K must be square, but in {name} it is {describe(K.shape)}.")
    damping, feedthrough = _damping(model, name)
    B = orient(model["B"], n, 0)
    C, Cv = (orient(P, n, 1) for P in (model.get("C", model.get("Cp")), model.get("Cv")))
    for role, P, axis in (("B", B, 0), ("C", C, 1), ("Cv", Cv, 1)):  # before they are made dense
        if P is not None:
            require_length(role, P, n, axis, "K")
    require_shape("M", model["M"][0], K.shape, "K")
    unseen = C is None and Cv is None  # a Gramian needs no outputs
    s = System.second_order(
        model["M"][0], damping, K, B, sparse.csr_array((1, n)) if unseen else C, Cv=Cv
    )
    matrices = {"A": s.A, "B": s.B, "C": None if unseen else s.C, "D": feedthrough, "E": s.E}
    return {role: P for role, P in matrices.items() if P is not None}


def _damping(model: Variables, name: str) -> tuple[Matrix, Matrix]:
    """And the feedthrough. pyMOR and the Oberwolfach collection call the damping E."""
    D, shape = model.get("D"), model["K"].shape
    if "E" in model:
        require_shape("E, which is the damping beside M and K,", model["E"], shape, "K")
        return model["E"], D
    if D is not None and D.shape == shape:
        return D, None
    if "C" in model and model["C"].shape == shape:
        raise InputError(
            f"{name} is ambiguous: C has the size of K, and may be the damping or the output. "
            "Name the damping D, or if there is none, name the output Cp."
        )
    _log.warning("%s has no D or E of the size of K, so it is taken to be undamped.", name)
    return None, D


def _variable(scope: Variables, role: str) -> Matrix:
    """The matrix of that name, in any letter case."""
    names = [name for name in scope if name.replace("_", "").lower() == role.lower()]
    found = (scope[name] for name in sorted(names) if is_matrix(scope[name]))  # capitals first
    return next((P for P in found if all(P.shape)), None)
