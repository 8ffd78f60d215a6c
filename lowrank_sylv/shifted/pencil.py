"""Solves with A + σ E, each σ factored once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial

import numpy as np

from ..errors import InputError
from ..linalg.arrays import Array, norm, random_signs
from ..linalg.operators import (
    Factored,
    Operator,
    adjoint,
    apply,
    dense,
    identity_like,
    is_matrix,
    magnitude,
)
from .direct import Factor, LinearSolver, Solve, direct, is_narrow, separator_size


class SingularShift(np.linalg.LinAlgError):
    """A + σ E is singular."""


class Pencil:
    """The pair (A, E) with the factorizations made so far. Real data shares σ's with conj(σ)."""

    def __init__(self, A: Operator, E: Operator, factor: Factor) -> None:
        self.A, self.E, self._factor = A, E, factor
        self.real = all(P is None or P.dtype.kind != "c" for P in (A, E))
        self._solves: dict[complex, Solve] = {}

    @property
    def shifts(self) -> list[complex]:
        """Those that are factored, the least recently used first."""
        return list(self._solves)

    @cached_property
    def factor_cost(self) -> float:
        """Roughly how many columns are solved in the time of one factorization."""
        if is_narrow(self.A, self.E):
            return 4.0
        # The ratio grows with the separators of the mesh, which are wide in 3D.
        return max(40.0, separator_size(self.A) / 8)

    @cached_property
    def scale(self) -> float:
        """The size of the large eigenvalues."""
        return (self._magnitude_A or 1.0) / (magnitude(self.E) or 1.0)

    @cached_property
    def _magnitude_A(self) -> float:
        return magnitude(self.A)

    @cached_property
    def typical(self) -> complex:
        """About the mean of the eigenvalues."""
        if is_matrix(self.A) and (self.E is None or is_matrix(self.E)):
            a, e = self.A.diagonal().mean(), 1.0 if self.E is None else self.E.diagonal().mean()
        else:
            x = random_signs(np.random.default_rng(0), self.A.shape[0], 1)
            a, e = (np.vdot(x, apply(P, x)) for P in (self.A, self.E))
        return self._plain(a / e) if e else 0.0

    @property
    def orientation(self) -> float:
        """−1 if the spectrum lies mostly in the left half-plane, and 1 if in the right."""
        return 1.0 if self.typical.real > 0 else -1.0

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Ask for several factorizations before any is used, so that they can run side by side."""
        for shift in shifts:
            with suppress(SingularShift):  # the solve will say so
                self._solver(self._key(shift))

    def hold(self, shifts: list[complex]) -> None:
        """As `prepare`, after dropping all other factorizations."""
        for shift in set(self._solves) - set(map(self._key, shifts)):
            del self._solves[shift]
        self.prepare(shifts)

    def keep_recent(self, count: int) -> None:
        for shift in self.shifts[: max(len(self._solves) - count, 0)]:
            del self._solves[shift]

    def solve(self, shift: complex, W: Array) -> Array:
        """(A + shift · E)⁻¹ W."""
        key = self._key(shift)
        if key != shift:
            return self.solve(key, W.conj()).conj()
        real = self.real and key.imag == 0
        if real and W.dtype.kind == "c":
            x, y = np.hsplit(self.solve(key, np.hstack([W.real, W.imag])), 2)
            return np.asarray(x + 1j * y)
        W = np.array(W, float if real else complex, order="F")
        if W.shape[1] == 0:
            return W
        solve = self._solver(key)
        with _singular(key):
            V = np.asarray(solve(W))
        if V.size != W.size:
            raise InputError(f"linear_solver returned shape {V.shape} for a block of {W.shape}.")
        if not np.isfinite(norm(V)):
            raise SingularShift(f"A + σ E is singular for σ = {key:.6g}.")
        return V.reshape(W.shape)

    def solve_near(self, shift: complex, W: Array) -> Array:
        """As `solve`, but a singular shift gives way to a regular one beside it."""
        V = self._solve_if_regular(shift, W)
        return self.solve(self.regular_shift(shift), W) if V is None else V

    def is_regular(self, shift: complex) -> bool:
        """Whether A + shift · E is regular to working precision."""
        b = np.random.default_rng(0).random((self.A.shape[0], 1)) - 0.3
        return self._solve_if_regular(shift, b) is not None

    def _solve_if_regular(self, shift: complex, W: Array) -> Array | None:
        with suppress(SingularShift):
            V = self.solve(shift, W)
            if norm(V) * self._magnitude_A <= 1e15 * norm(W):
                return V
        self._solves.pop(self._key(shift), None)
        return None

    def regular_shift(self, shift: complex) -> complex:
        """The shift itself, or else a regular one beside it, away from the spectrum."""
        for nudge in (0.0, 1e-9, 1e-6, 1e-3, 0.7):
            if self.is_regular(nudged := shift + nudge * self.orientation * self.scale):
                return self._plain(nudged)
        raise SingularShift("A + σ E is singular for every σ tried: A and E share a null vector.")

    def adjoint(self) -> "Pencil":
        """(Aᴴ, Eᴴ) on the same factorizations, which must be the built-in ones."""

        def factor(shift: complex) -> Solve:
            if self.real and shift.imag:
                solve = self._solver(shift)
                return lambda b: solve(b.conj(), adjoint=True).conj()
            return partial(self._solver(shift.conjugate()), adjoint=True)

        pencil = Pencil(adjoint(self.A), adjoint(self.E), factor)
        pencil.prepare(shift.conjugate() for shift in self.shifts)
        return pencil

    def _key(self, shift: complex) -> complex:
        return self._plain(shift.conjugate() if self.real and shift.imag < 0 else shift)

    @staticmethod
    def _plain(shift: complex) -> complex:
        return complex(shift) if shift.imag else float(shift.real)

    def _solver(self, key: complex) -> Solve:
        with _singular(key):
            self._solves[key] = self._solves.pop(key) if key in self._solves else self._factor(key)
        return self._solves[key]


@contextmanager
def _singular(shift: complex) -> Iterator[None]:
    try:
        yield
    except (np.linalg.LinAlgError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "singular" not in str(error).lower():
            raise
        raise SingularShift(f"A + σ E is singular for σ = {shift:.6g}.") from error


@contextmanager
def open_pencil(A: Operator, E: Operator, solver: LinearSolver | None = None) -> Iterator[Pencil]:
    """A `Pencil` whose factorizations last for the ``with`` block."""
    matrices = [dense(P) if isinstance(P, Factored) else P for P in (A, E)]
    if E is None:
        matrices[1] = identity_like(matrices[0])
    if solver is None and not all(map(is_matrix, matrices)):
        if A.shape[0] > 2000:
            raise InputError(
                "A LinearOperator as A, B, E or F cannot be factored. Pass a sparse matrix, or a "
                "method with a solver of your own, such as Adaptive(linear_solver=...)."
            )
        matrices = [P if is_matrix(P) else dense(P) for P in matrices]
    with (solver or direct)(*matrices) as factor:
        yield Pencil(A, E, factor)
