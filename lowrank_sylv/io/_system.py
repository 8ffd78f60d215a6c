"""A `System` in a file."""

import math

from ..errors import InputError
from ..linalg.checks import require_shape
from ..mor import Reduction, System
from ..mor.support import outcome
from ._formats import PathLike, naming
from ._kind import require_supported
from ._model import check_roles, orient, read_model
from ._sizes import build, require_length
from ._stored import write_stored
from ._values import Variables


def read_system(path: PathLike) -> System:
    """Read the system E x' = A x + Σ Nᵢ x uᵢ + B u, y = C x + D u.

    Parameters
    ----------
    path : str or path-like
        A file with the variables A, B, C and perhaps D, E and N, in either letter case and
        perhaps inside a struct; N is a matrix, a cell array, an n × n × k array, or N1, N2, ....
        Or a folder with A.mtx, B.mtx, N1.mtx and so on. Or the stem of the files model.A,
        model.B, .... Each file may be in any format of `read_matrix`.

    Returns
    -------
    mor.System
    """
    return as_system(build(read_model(path), str(path)), str(path))


def write_system(path: PathLike, system: System | Reduction) -> None:
    """Write a system as the variables A, B, C, D, E and N.

    Parameters
    ----------
    path : str or path-like
        As for `write_solution`.
    system : mor.System or mor.Reduction
        Of a reduction, its reduced system is written, with ``V``, ``W``, ``status``,
        ``iterations`` and, where they exist, ``error_bound`` and ``residual``, the larger
        relative residual of the original's two Gramians.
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
    write_stored(path, "system", {role: getattr(system, role) for role in "ABCDEN"} | extras)


def as_system(model: Variables, name: str, rtol: float | None = None) -> System:
    require_supported(model, name)
    check_roles(model, name, "ABC", "DEN", "a system E x' = A x + sum Ni x ui + B u, y = C x + D u")
    n = model["A"].shape[0]
    matrices = {role: model[role] for role in "ADEN" if role in model}
    B, C = orient(model["B"], n, 0), orient(model["C"], n, 1)
    with naming(name):
        # A System makes these three dense.
        require_length("B", B, n, 0)
        require_length("C", C, n, 1)
        if "D" in model and math.prod(model["D"].shape) > 1:
            shape = C.shape[0], B.shape[1]
            require_shape("D", model["D"], shape, "the rows of C and the columns of B")
        return System(**matrices, B=B, C=C, rtol=rtol)
