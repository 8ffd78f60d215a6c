"""The dense methods by name."""

from typing import Any

from ...errors import InputError
from .anderson import AA, AAA, PAAA
from .custom import Custom, DenseSolver
from .fixed_point import FixedPoint, Neumann
from .gmres import GMRES
from .kronecker import Kronecker
from .method import DenseMethod
from .smw import SMW

DENSE: dict[str, type[DenseMethod]] = {
    method.name: method for method in (FixedPoint, Neumann, AA, AAA, PAAA, GMRES, SMW, Kronecker)
}


def inner_solver(inner: Any) -> DenseMethod:
    """The method that an ``inner=`` option stands for."""
    if isinstance(inner, str) and inner.lower() in DENSE:
        method = DENSE[inner.lower()]
        # The warm start does what the alternating methods' first plain steps are for.
        return method(start=1) if issubclass(method, AAA | PAAA) else method()
    if isinstance(inner, DenseMethod):
        return inner
    if isinstance(inner, DenseSolver) and not isinstance(inner, type):
        return Custom(inner)
    raise InputError(
        f"inner must be one of {', '.join(map(repr, DENSE))}, a dense method, or an object with "
        f"solve(equation, *, rtol, x0), not {inner!r}."
    )
