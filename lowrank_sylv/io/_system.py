"""A `System` in a file."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..linalg.arrays import herm
from ..linalg.checks import require_shape
from ..linalg.underflow import allows_underflow
from ..mor import Reduction, System
from ..mor.support import outcome
from ._formats import PathLike, naming
from ._model import read_model
from ._roles import check_roles, orient
from ._second_order import first_order, is_second_order
from ._sizes import build, require_length
from ._stored import write_stored
from ._time import UNSPECIFIED, sampling_time
from ._values import Matrix, Variables, is_matrix

_PURPOSE = "a system E x' = A x + sum Ni x ui + B u, y = C x + D u"


@allows_underflow
def read_system(
    path: PathLike, *, dt: float | None = None, collocated: bool = False, pad: bool = False
) -> System:
    """Read the system E x' = A x + Σ Nᵢ x uᵢ + B u, y = C x + D u.

    Parameters
    ----------
    path : str or path-like
        A file with the variables A, B, C and perhaps D, E and N, in either letter case and
        perhaps inside a struct; N is a matrix, a cell array, an n × n × k array, or N1, N2, ....
        Or a folder with A.mtx, B.mtx, N1.mtx and so on. Or the stem of the files model.A,
        model.B, .... Each file may be in any format of `read_matrix`. With M and K and no A, it is
        M q″ + D q′ + K q = B u, y = C q + Cv q′, and comes in first-order form.
    dt : float or True, optional
        The sampling time, or 0 for continuous time. By default it is the file's Ts or dt.
    collocated : bool
        Take C = Bᴴ, for a model that has no C.
    pad : bool
        Extend a B or C that covers only the leading states with zeros.

    Returns
    -------
    mor.System
    """
    name = str(path)
    model = completed(build(read_model(path), name), name, dt=dt, collocated=collocated, pad=pad)
    return as_system(model, name)


@allows_underflow
def write_system(path: PathLike, system: System | Reduction) -> None:
    """Write a system as the variables A, B, C, D, E, N and dt.

    Parameters
    ----------
    path : str or path-like
        As for `write_solution`.
    system : mor.System or mor.Reduction
        Of a reduction, its reduced system is written, with ``V``, ``W``, ``status``,
        ``iterations`` and, where they exist, ``error_bound``, ``error_estimate`` and
        ``residual``, the larger relative residual of the original's two Gramians.
    """
    extras: Variables = {}
    if isinstance(system, Reduction):
        extras = {"V": system.V, "W": system.W, **outcome(system)}
        system = system.system
    if not isinstance(system, System):
        raise InputError(
            f"system must be a mor.System or a mor.Reduction, not {type(system).__name__}. "
            "Call write_system(path, system)."
        )
    matrices = {role: getattr(system, role) for role in "ABCDEN"}
    dt = UNSPECIFIED if system.dt is True else system.dt
    write_stored(path, "system", matrices | {"dt": dt} | extras)


def completed(
    model: Variables, name: str, *, dt: float | None, collocated: bool, pad: bool
) -> Variables:
    """The model in first order, with what the user says of it, and "dt" as a `System` takes it."""
    dt, model = sampling_time(model, name, dt), dict(model)
    if collocated and ("B" not in model or model.keys() & {"C", "Cp", "Cv"}):
        raise InputError(f"A collocated model has a B and no C. That is not so of {name}.")
    if (square := model.get("A", model.get("K"))) is not None:
        n = square.shape[0]
        if collocated:
            model["C"] = herm(orient(model["B"], n, 0))
        for role, axis in (("B", 0), ("C", 1)):
            if pad and is_matrix(model.get(role)):
                model[role] = _padded(model[role], n, axis)
    if is_second_order(model):
        model = first_order(model, name)
    model.pop("dt", None)
    return model if dt is None else model | {"dt": dt}


def as_system(model: Variables, name: str, **options: Any) -> System:
    """The model is `completed`, and the options are those of `System`."""
    if "A" in model and "B" in model and "C" not in model:
        raise InputError(
            f"There is no C in {name}. Add one, or if the outputs are where the inputs are, as the "
            "ports of a circuit, pass collocated=True for C = B'."
        )
    check_roles(model, name, "ABC", "DEN", _PURPOSE)
    n = model["A"].shape[0]
    with naming(name):
        # A System makes these three dense.
        B, C = fitted("B", model["B"], n, 0), fitted("C", model["C"], n, 1)
        if "D" in model and math.prod(model["D"].shape) > 1:
            shape = C.shape[0], B.shape[1]
            require_shape("D", model["D"], shape, "the rows of C and the columns of B")
        return System(**model | {"B": B, "C": C}, **options)


def fitted(role: str, matrix: Matrix, n: int, axis: int) -> Matrix:
    """An input or output matrix, whose `axis` must have length n."""
    matrix = orient(matrix, n, axis)
    try:
        require_length(role, matrix, n, axis)
    except InputError as error:
        if not matrix.shape[1 - axis] <= matrix.shape[axis] < n:
            raise
        raise InputError(
            f"{error} If {role} covers only the leading states, as the velocities of a flow, pass "
            "pad=True to add zeros."
        ) from None
    return matrix


def _padded(matrix: Matrix, n: int, axis: int) -> Matrix:
    """One that seems to lie the wrong way is left alone, to be refused."""
    matrix = orient(matrix, max(matrix.shape), axis)
    length, width = matrix.shape[axis], matrix.shape[1 - axis]
    if not width <= length < n:
        return matrix
    padded = sparse.coo_array(matrix, copy=True)
    padded.resize(np.roll([n, width], axis))
    return sparse.csr_array(padded)
