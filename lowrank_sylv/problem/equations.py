"""The equations, as the user states them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..errors import InputError
from ..linalg.arrays import Array, herm, peak_exponent, scaled
from ..linalg.checks import as_array, as_sparse, describe, require_shape
from ..linalg.operators import Factored, Operator, combine, identity_like
from ..tall.lowrank import LowRank
from .problem import Problem, Side, core_of, normalized
from .residual import residual_norm


class Equation:
    """What the three kinds of equation share."""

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
        X, problem = self._unknown("X", X), self._stated()
        with np.errstate(over="ignore", invalid="ignore"):
            X = problem.scale(X)
            if not np.isfinite(core_of(X)).all():
                return math.inf
            size = residual_norm(problem, X)
        size = size / problem.norm_C if problem.norm_C else scaled(size, problem.exponent_C)
        return math.inf if math.isnan(size) else float(size)

    def __repr__(self) -> str:
        form = f"rank {self.C.rank}" if isinstance(self.C, LowRank) else "dense"
        return f"<{type(self).__name__} {describe(self.shape)}, {len(self.N)} N terms, C {form}>"

    def _unknown(self, name: str, X: Any) -> Array | LowRank:
        """Check a matrix that has the shape of X."""
        if not isinstance(X, LowRank):
            X = as_array(name, X, f"Pass {name} as a LowRank(U, V), which is never formed.")
        require_shape(name, X, self.shape, "A" if self.B is self.A else "A and B")
        result: Array | LowRank = X
        return result

    def _problem(self) -> Problem:
        """The form that the methods solve."""
        return self._stated()

    def _stated(self) -> Problem:
        """The form that judges an X: the user's terms, scaled but not mixed."""
        left = _side(self.A, self.E, self.N)
        one_sided = self.B is self.A and self.F is self.E and self.M is self.N
        return normalized(left, left if one_sided else _side(self.B, self.F, self.M), self.C)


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
        self.C = self._unknown("C", C)


class _OneSided(Equation):
    """An equation with the same coefficients on both sides of X."""

    def __init__(self, A: Any, C: Any, *, N: Any = (), E: Any = None) -> None:
        self.A, self.E, self.N = self.B, self.F, self.M = _coefficients("AEN", A, E, N)
        self.C = self._unknown("C", C)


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

    def _stated(self) -> Problem:
        side = _side(self.A, self.E, self.N)
        E = identity_like(side.A) if side.E is None else side.E
        return normalized(Side(side.A, E * -1.0, side.N), Side(E, side.A, side.N), self.C)

    def _problem(self) -> Problem:
        # The left side is that of the Lyapunov equation for A − E and (A + E)/2.
        side = _side(self.A, self.E, self.N)
        side = Side(combine(side.A, -1.0, side.E), combine(side.A, 1.0, side.E) * 0.5, side.N)
        return replace(normalized(side, side, self.C), discrete=True, stated=self._stated())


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
        return value
    if isinstance(value, LinearOperator):
        _probe(name, value)
        return value
    P: Operator = as_sparse(name, value) if sp.issparse(value) else as_array(name, value)
    entries: Array = P.data if sp.issparse(P) else P
    if peak_exponent(entries) + max(P.shape).bit_length() > 1022:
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


def _side(A: Operator, E: Operator, N: tuple[Operator, ...]) -> Side:
    def plain(P: Operator) -> Operator:
        if not isinstance(P, LowRank):
            return P
        if P.U.shape[1] < P.V.shape[1]:
            return Factored(P.U, P.V @ herm(P.core))
        return Factored(P.U @ P.core, P.V)

    return Side(plain(A), plain(E), tuple(map(plain, N)))
