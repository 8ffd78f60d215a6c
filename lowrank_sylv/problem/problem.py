"""The one form in which methods see an equation, scaled so that nothing overflows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError
from ..linalg.arrays import EPS, Array, exponent, herm, norm, peak_exponent, scaled
from ..linalg.operators import (
    Operator,
    factored_if_thin,
    magnitude,
    same,
    sandwich,
    sparse_if_cheaper,
    symmetry,
)
from ..tall.lowrank import LowRank, in_range, is_hermitian, orthonormal, trusted

Matrix: TypeAlias = Array | LowRank

_SAFE = 60  # operators within 2^±60 are left as they are


@dataclass(frozen=True, eq=False)
class Side:
    """The operators on one side of X: (A, E, N) on the left and (B, F, M) on the right."""

    A: Operator
    E: Operator
    N: tuple[Operator, ...] = ()
    cache: dict[str, Any] = field(default_factory=dict)  # decompositions of (A, E)

    @property
    def n(self) -> int:
        return int(self.A.shape[0])

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.A, self.E, *self.N

    @cached_property
    def magnitudes(self) -> list[float]:
        return [magnitude(P) for P in self.operators]

    @cached_property
    def hermitian(self) -> bool:
        return symmetry(self.A) == 1 and symmetry(self.E) == 1


def paired(left: Any, right: Any) -> list[tuple[Any, Any]]:
    """Pair what belongs to (A, E, N₁, …) and to (B, F, M₁, …) as the terms of the equation do."""
    return list(zip(left, (right[1], right[0], *right[2:]), strict=True))


@dataclass(frozen=True, eq=False)
class Problem:
    """A X Fᴴ + E X Bᴴ + Σ Nᵢ X Mᵢᴴ = C.

    A low-rank C has orthonormal factors. If both sides are equal, `right` is `left` and C.V is C.U.
    The user's X is 2^exponent_X times ours, and likewise for C and for the eigenvalues.
    """

    left: Side
    right: Side
    C: Matrix
    exponent_X: int = 0
    exponent_C: int = 0
    exponent_eigenvalues: int = 0
    discrete: bool = False  # the Cayley transform of a Stein equation
    stated: "Problem | None" = None  # that equation term by term, which has the last word

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.n, self.right.n

    @property
    def terms(self) -> list[tuple[Operator, Operator]]:
        """The pairs (P, Q) with left side Σ P X Qᴴ."""
        return paired(self.left.operators, self.right.operators)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        parts = (self.C, *self.left.operators, *self.right.operators)
        return np.result_type(float, *(part.dtype for part in parts if part is not None))

    @cached_property
    def hermitian(self) -> bool:
        """Whether X is Hermitian."""
        return self.right is self.left and is_hermitian(core_of(self.C))

    @cached_property
    def norm_C(self) -> float:
        return norm(core_of(self.C))

    @cached_property
    def magnitude(self) -> float:
        """A measure of the norm of the whole operator."""
        return float(sum(p * q for p, q in paired(self.left.magnitudes, self.right.magnitudes)))

    @property
    def magnitude_of_Pi(self) -> float:
        """The shift of L that is about as large as Π."""
        p, q = self.left.magnitudes, self.right.magnitudes
        return float(np.dot(p[2:], q[2:]) / (p[1] * q[1] or 1.0))

    def floor(self, X: Matrix) -> float:
        """The relative residual that rounding X may cause. Its factors must be orthonormal."""
        return EPS * (self.magnitude * norm(core_of(X)) / self.norm_C + 1)

    def apply(self, X: Array) -> Array:
        """The left side."""
        total = np.zeros(self.shape, np.result_type(self.dtype, X))
        terms = self.terms
        if self.right is self.left and np.array_equal(X, herm(X)):
            half = sandwich(self.left.A, X, self.left.E)
            total, terms = total + half + herm(half), terms[2:]
        for P, Q in terms:
            total += sandwich(P, X, Q)
        return total

    def adjoint(self) -> "Problem":
        """The equation for Xᴴ."""
        return replace(self, left=self.right, right=self.left, C=conjugate_transpose(self.C))

    def with_dense_C(self) -> "Problem":
        return replace(self, C=self.C.toarray()) if isinstance(self.C, LowRank) else self

    def scale(self, X: Matrix) -> Matrix:
        """The user's X as ours."""
        if not isinstance(X, LowRank):
            return np.asarray(scaled(X, -self.exponent_X))
        X, e = in_range(X)
        return trusted(X.U, X.V, scaled(X.core, e - self.exponent_X))

    def guess(self, x0: Matrix) -> Matrix | None:
        """The user's x0 as ours, unless it is too large to be of any use."""
        with np.errstate(over="ignore", invalid="ignore"):
            x0 = self.scale(x0)
        return x0 if norm(core_of(x0)) < 1e80 else None

    def restate(self, X: Matrix) -> Matrix:
        """Our X as that of `stated`."""
        e = self.exponent_X - (self.stated or self).exponent_X
        return trusted(X.U, X.V, scaled(X.core, e)) if isinstance(X, LowRank) else scaled(X, e)

    def unscale(self, X: Matrix) -> Matrix:
        """Our X as the user's."""
        core = core_of(X)
        e = peak_exponent(core) + self.exponent_X
        if core.any() and not -1021 <= e <= 1024:
            raise InputError(
                f"X has entries near 1e{e * np.log10(2):+.0f}, outside the range of double "
                "precision. Scale C, and X with it."
            )
        core = scaled(core, self.exponent_X)
        return trusted(X.U, X.V, core) if isinstance(X, LowRank) else core


def core_of(X: Matrix) -> Array:
    """The array that carries the size of X."""
    return X.core if isinstance(X, LowRank) else X


def conjugate_transpose(X: Matrix) -> Matrix:
    return trusted(X.V, X.U, herm(X.core)) if isinstance(X, LowRank) else np.asarray(herm(X))


def normalized(left: Side, right: Side, C: Matrix) -> Problem:
    """Find the structure of an equation, and scale it by powers of two."""
    one_sided = all(map(same, left.operators, right.operators))
    left = _stored_well(left)
    right = left if one_sided else _stored_well(right)

    # Divide the sides by their mass matrices' sizes, and then A, B and Σ N X Mᴴ by 2ᵗ.
    p, q = ([exponent(size) for size in side.magnitudes] for side in (left, right))
    e, f = _if_extreme(p[1]), _if_extreme(q[1])
    sizes = zip(paired(left.magnitudes, right.magnitudes), paired(p, q), strict=True)
    t = 2 * (_if_extreme(max((i + j for s, (i, j) in sizes if all(s)), default=0) - e - f) // 2)
    skew = [_if_extreme((i - e - j + f) // 2) for i, j in zip(p[2:], q[2:], strict=True)]
    left = _divided(left, [e + t, e, *(e + t // 2 + s for s in skew)])
    right = left if one_sided else _divided(right, [f + t, f, *(f + t // 2 - s for s in skew)])

    C, c = unit_scaled(C, one_basis=one_sided)
    return Problem(left, right, C, c - e - f - t, c, t)


def unit_scaled(C: Matrix, *, one_basis: bool) -> tuple[Matrix, int]:
    """C / 2ᶜ with entries of order one, and c."""
    if not isinstance(C, LowRank):
        return scaled(C, -(c := peak_exponent(C))), c
    C, e = orthonormal(C, one_basis=one_basis)
    c = peak_exponent(C.core)
    return trusted(C.U, C.V, scaled(C.core, -c)), c + e


def _stored_well(side: Side) -> Side:
    A, E, *N = map(sparse_if_cheaper, side.operators)
    return Side(A, E, tuple(map(factored_if_thin, N)))


def _if_extreme(e: int) -> int:
    return e if abs(e) > _SAFE else 0


def _divided(side: Side, exponents: list[int]) -> Side:
    if not any(exponents):
        return side
    A, E, *N = (scaled(P, -e) for P, e in zip(side.operators, exponents, strict=True))
    return Side(A, E, tuple(N))
