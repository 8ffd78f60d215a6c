"""The equations, as the user states them."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..linalg.arrays import Array, herm, norm
from ..linalg.checks import as_array, as_sparse, describe, require_shape
from ..linalg.operators import (
    Factored,
    Operator,
    factored_if_thin,
    identity_like,
    same,
    sparse_if_cheaper,
)
from ..shifted.choice import SolverOption
from ..tall.lowrank import LowRank, Matrix, copied, space_of
from .operator import Factors, SplitOperator, TermOperator
from .route import Route, Routes, users_residual
from .transform import IDENTITY, Cayley, Transform

_LARGEST = 2.0**1021  # the norm of a factor from which a sum of two may overflow


class Equation:
    """What all kinds of equation share. An equation holds copies of the arrays it was given."""

    A: Operator
    B: Operator
    C: Array | LowRank
    N: tuple[Operator, ...]
    M: tuple[Operator, ...]
    E: Operator
    F: Operator

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        return self.A.shape[0], self.B.shape[0]

    def residual(self, X: Any) -> float:
        """‖left side − C‖_F / ‖C‖_F, from the factors if X is a `LowRank`.

        Where C = 0, it is the norm of the left side.
        """
        X = unknown(self, "X", X)
        return users_residual(Route(self._operator()).pose(self.C), X)

    def __repr__(self) -> str:
        form = f"rank {self.C.rank}" if isinstance(self.C, LowRank) else "dense"
        return f"<{type(self).__name__} {describe(self.shape)}, {len(self.N)} N terms, C {form}>"

    def _operator(self, linear_solver: SolverOption = None) -> TermOperator:
        """The user's own terms, by which an X is judged."""
        left = right = _factors(self.A, self.E, self.N)
        if not (self.B is self.A and self.F is self.E and self.M is self.N):
            right = _factors(self.B, self.F, self.M)
            right = left if all(map(same, left, right)) else right
        return SplitOperator.of(left, right, space_of(self.C), linear_solver)

    def _split(self) -> Transform:
        """What makes a `SplitOperator` of those terms."""
        return IDENTITY


class Sylvester(Equation):
    """The equation A X Fᴴ + E X Bᴴ + Σ Nᵢ X Mᵢᴴ = C for an n × m matrix X.

    With no N terms it has a unique solution if no eigenvalue of (A, E) is minus the conjugate of
    one of (B, F). With them, ρ(L⁻¹Π) < 1 is enough, but is not needed.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix or LinearOperator
    B : (m, m) array_like, sparse matrix or LinearOperator
    C : (n, m) array_like or LowRank
        The solution comes in the same form.
    N, M : sequences of equal length, or one matrix each
        Their items may also be a `LowRank`.
    E, F : matrices, optional
        The mass matrices, identities by default.

    Examples
    --------
    >>> from lowrank_sylv import solve
    >>> equation = Sylvester([[-1, 3], [-2, -1]], [[-4]], [[1], [2]])
    >>> equation.residual(solve(equation).X) < 1e-14
    True
    """

    def __init__(
        self, A: Any, B: Any, C: Any, *, N: Any = (), M: Any = (), E: Any = None, F: Any = None
    ) -> None:
        self.A, self.E, self.N = _coefficients("AEN", A, E, N)
        self.B, self.F, self.M = _coefficients("BFM", B, F, M)
        if len(self.N) != len(self.M):
            raise InputError(
                f"N has {len(self.N)} terms and M has {len(self.M)}. Each term Nᵢ X Mᵢᴴ needs both."
            )
        self.C = copied(unknown(self, "C", C))


class _OneSided(Equation):
    """An equation with the same coefficients on both sides of X."""

    def __init__(self, A: Any, C: Any, *, N: Any = (), E: Any = None) -> None:
        self.A, self.E, self.N = self.B, self.F, self.M = _coefficients("AEN", A, E, N)
        self.C = copied(unknown(self, "C", C))


class Lyapunov(_OneSided):
    """The equation A X Eᴴ + E X Aᴴ + Σ Nᵢ X Nᵢᴴ = C.

    If (A, E) is stable, ρ(L⁻¹Π) < 1 and C = −B Bᴴ, then X is the positive semidefinite Gramian.
    The arguments are those of `Sylvester`.

    Examples
    --------
    >>> from lowrank_sylv import solve
    >>> equation = Lyapunov([[-1, 4], [0, -3]], LowRank([-1, -1], [1, 1]))
    >>> equation.residual(solve(equation).X) < 1e-14
    True
    """


class Stein(_OneSided):
    """The discrete-time equation A X Aᴴ − E X Eᴴ + Σ Nᵢ X Nᵢᴴ = C.

    With no N terms it has a unique solution if λ conj(μ) ≠ 1 for all eigenvalues λ, μ of (A, E).
    The arguments are those of `Sylvester`.

    Examples
    --------
    >>> from lowrank_sylv import solve
    >>> equation = Stein([[0.5, 1], [0, -0.25]], [[-1, 0], [0, -1]])
    >>> equation.residual(solve(equation).X) < 1e-14
    True
    """

    def _operator(self, linear_solver: SolverOption = None) -> TermOperator:
        A, E, *N = _factors(self.A, self.E, self.N)
        E = identity_like(A) if E is None else E
        left, right, partners = (A, E * -1.0, *N), (A, E, *N), tuple(range(2 + len(N)))
        return TermOperator(left, right, partners, self.shape, space_of(self.C), linear_solver)

    def _split(self) -> Transform:
        return Cayley()


def require_equation(equation: object) -> None:
    if not isinstance(equation, Equation):
        raise InputError(
            f"equation must be a Sylvester, Lyapunov or Stein, not {type(equation).__name__}."
        )


def routes(
    equation: Equation, linear_solver: SolverOption = None, *, equilibrate: bool = True
) -> Routes:
    return Routes(equation._operator(linear_solver), equation._split(), equilibrate=equilibrate)


def snapshot(equation: Equation) -> Equation:
    """A copy that no later change to the equation's arrays reaches. Operators cannot be copied."""

    def duplicate(value: Any) -> Any:
        if id(value) not in done:
            if isinstance(value, tuple):
                done[id(value)] = tuple(map(duplicate, value))
            elif isinstance(value, np.ndarray | LowRank):
                done[id(value)] = copied(value)
            else:
                done[id(value)] = value.copy() if sp.issparse(value) else value
        return done[id(value)]

    done: dict[int, Any] = {}
    twin = copy.copy(equation)
    vars(twin).update({name: duplicate(value) for name, value in vars(equation).items()})
    return twin


def unknown(equation: Equation, name: str, X: Any) -> Matrix:
    """Check a matrix that has the shape of X."""
    if not isinstance(X, LowRank):
        X = as_array(name, X, f"Pass {name} as a LowRank(U, V), which is never formed.")
    require_shape(name, X, equation.shape, "A" if equation.B is equation.A else "A and B")
    result: Matrix = X
    return result


def _coefficients(
    names: str, A: Any, E: Any, N: Any
) -> tuple[Operator, Operator, tuple[Operator, ...]]:
    """Check the matrices that act on one side of X."""
    A = _operator(names[0], A)
    if A.shape[0] != A.shape[1] or A.shape[0] == 0:
        raise InputError(f"{names[0]} must be square and not empty, but is {describe(A.shape)}.")

    def like_A(name: str, value: Any) -> Operator:
        value = _operator(name, value)
        require_shape(name, value, tuple(A.shape), names[0])
        return value

    terms = tuple(like_A(f"{names[2]}[{i}]", term) for i, term in enumerate(_terms(names[2], N)))
    return A, None if E is None else like_A(names[1], E), terms


def _operator(name: str, value: Any) -> Operator:
    if isinstance(value, LowRank):
        return copied(value)
    if isinstance(value, LinearOperator):
        _probe(name, value)
        return value
    P: Operator = as_sparse(name, value) if sp.issparse(value) else copied(as_array(name, value))
    if not norm(P if isinstance(P, np.ndarray) else P.data) * max(P.shape) ** 0.5 < _LARGEST:
        raise InputError(f"{name} is so large that its norm may overflow. Scale the equation down.")
    return P


def _probe(name: str, operator: Any) -> None:
    """Check what one product can tell of a ``LinearOperator``."""
    if operator.dtype is None:
        raise InputError(f"{name} is a LinearOperator with no dtype. Give it float or complex.")
    try:
        image = operator @ np.ones((operator.shape[1], 1), np.result_type(operator.dtype, float))
    except ValueError as error:
        raise InputError(f"{name} cannot be applied to a column: {error}") from error
    if np.size(image) != operator.shape[0]:  # SciPy 1.18 leaves this check to us
        raise InputError(
            f"{name} cannot be applied to a column: it returns {np.size(image)} entries, and not "
            f"{operator.shape[0]}."
        )
    if not np.isfinite(image).all():
        raise InputError(f"{name} returns NaN or infinite entries.")
    if np.iscomplexobj(image) and operator.dtype.kind != "c" and image.imag.any():
        raise InputError(f"{name} has a real dtype, but returns complex numbers. Make it complex.")


def _terms(name: str, value: Any) -> list[Any]:
    """A single matrix is one term, never a list of its rows."""
    if value is None:
        return []
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        value = list(value.ravel()) if _depth(value.flat[0]) else value.tolist()
    if hasattr(value, "shape") or np.isscalar(value):
        return list(value) if _depth(value) == 3 or np.shape(value) == (0,) else [value]
    try:
        items = list(value)
    except TypeError as error:
        raise InputError(
            f"{name} must be a matrix or a sequence of matrices, not {type(value).__name__}."
        ) from error
    return [items] if items and all(_depth(item) == 1 for item in items) else items


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _factors(A: Operator, E: Operator, N: tuple[Operator, ...]) -> Factors:
    """One side's factors, each stored as it is best applied."""
    return _stored(A), _stored(E), *(factored_if_thin(_stored(P)) for P in N)


def _stored(P: Operator) -> Operator:
    if not isinstance(P, LowRank):
        return sparse_if_cheaper(P)
    if P.U.shape[1] < P.V.shape[1]:
        return Factored(P.U, P.V @ herm(P.core))
    return Factored(P.U @ P.core, P.V)
