"""LRCK: projection on extended Krylov spaces whose start accounts for the commutators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...linalg.arrays import EPS, Array, exponent, norm, scaled
from ...linalg.checks import as_array
from ...linalg.operators import Factored, Operator, apply, dense, is_matrix
from ...linalg.svd import svd
from ...problem.monitor import Monitor
from ...problem.problem import Problem, Side
from ...shifted.pencil import Pencil, open_pencil
from ...tall.basis import Basis
from ...tall.lowrank import LowRank
from ..dense.registry import inner_solver
from ..method import Iterate
from .galerkin import ProjectionMethod, galerkin
from .method import Pencils, column_limit
from .projected import Projection

_COMMUTATOR_RANK = 20  # the largest that counts as low


@dataclass(frozen=True)
class LRCK(ProjectionMethod):
    """The low-rank commuting Krylov method of Jarlebring, Mele, Palitta and Ringh.

    It converges fast if each A Nᵢ − Nᵢ A and B Mᵢ − Mᵢ B has low rank, and else may stagnate.

    Parameters
    ----------
    inner : str, dense method or DenseSolver
        Solves the projected equations.
    start : array_like, or a pair of them for the left and the right, optional
        The starting block, to which C's factor is added. By default it holds Nᵢ times that factor,
        and the ranges of the commutators.
    linear_solver : LinearSolver, optional
    """

    name = "lrck"
    inner: Any = "paaa"
    start: Any = None

    def _run_factored(
        self, problem: Problem, pencils: Pencils, monitor: Monitor, x0: LowRank | None
    ) -> Iterate:
        # With no N terms the space is complete, and a residual that stands still falls later.
        monitor.begin(maxiter=200, patience=10 if problem.left.N else np.inf)
        projection, limit = Projection(problem), column_limit(problem, monitor)
        space = ExtendedKrylov(projection, pencils, self._starts(problem), limit)
        if x0 is not None:
            projection.include(x0)
        return galerkin(projection, space, inner_solver(self.inner), monitor, limit)

    def _starts(self, problem: Problem) -> list[Array | None]:
        if self.start is None:
            return [None, None]
        is_pair = isinstance(self.start, tuple | list) and len(self.start) == 2
        pair = self.start if is_pair and np.ndim(self.start[0]) else (self.start, self.start)
        starts = [as_array("start", block) for block in pair]
        for block, n in zip(starts, problem.shape, strict=True):
            if len(block) != n:
                raise InputError(
                    f"start has {len(block)} rows, but X is {problem.shape[0]} × "
                    f"{problem.shape[1]}. Pass one block, or a pair (left, right)."
                )
        if problem.dtype.kind != "c":
            starts = [np.hstack([S.real, S.imag]) if S.dtype.kind == "c" else S for S in starts]
        return [np.hstack(starts)] * 2 if problem.right is problem.left else list(starts)


class ExtendedKrylov:
    """span{S, K⁻¹S, K S, K⁻²S, …} for K = E⁻¹A, on each side."""

    def __init__(
        self, projection: Projection, pencils: Pencils, starts: list[Array | None], limit: int
    ) -> None:
        factors = projection.leading_factors(limit // 4)
        self._sides = [
            _Chains(*parts)
            for parts in zip(projection.bases, pencils, factors, starts, strict=False)
        ]

    def expand(self, room: int) -> bool:
        sizes = [side.basis.size for side in self._sides]
        for side, size in zip(self._sides, sizes, strict=True):
            # The small equation costs size³. Once that counts, it is solved less often.
            goal = size + min(size // 8, room) * (size**2 > side.basis.side.n)
            while side.step() and side.basis.size < goal:
                pass
        return any(side.basis.size > size for side, size in zip(self._sides, sizes, strict=True))

    def shrink(self, Y: Array) -> Array:
        return Y


class _Chains:
    """The two ends of one extended Krylov space."""

    def __init__(self, basis: Basis, pencil: Pencil, C: Array, start: Array | None) -> None:
        self.basis, self.pencil, side = basis, pencil, basis.side
        self.shift = pencil.regular_shift(0.0)
        self._mass = _mass_solver(side, pencil)
        C = self._mass(C)
        blocks = [self._mass(W) for W in _default_start(side, C)] if start is None else [start]
        self.forward, _ = basis.extend(np.hstack([C, *blocks]))
        self.inverse, _ = basis.extend(self._invert(self.forward))

    def _invert(self, W: Array) -> Array:
        return _in_range(self.pencil.solve(self.shift, apply(self.pencil.E, W)))

    def step(self) -> bool:
        forward = _in_range(self._mass(apply(self.pencil.A, self.forward)))
        W = np.hstack([forward, self._invert(self.inverse)])
        short = self.basis.side.hermitian and self.pencil.E is None
        new, kept = self.basis.extend(W, recent=2 * W.shape[1] * short)
        self.forward, self.inverse = np.hsplit(new, [np.count_nonzero(kept < forward.shape[1])])
        return len(kept) > 0


def _in_range(W: Array) -> Array:
    """Only the span counts, and the Gram matrix must not overflow."""
    e = exponent(norm(W))
    return scaled(W, -e) if abs(e) > 100 else W


def _mass_solver(side: Side, pencil: Pencil) -> Callable[[Array], Array]:
    """W ↦ E⁻¹W. For a singular E, or one without entries, A + σ E with a large σ stands in."""
    if side.E is None:
        return np.asarray
    if is_matrix(side.E):
        with open_pencil(side.E, None) as mass:
            if mass.is_regular(0.0):
                return lambda W: mass.solve(0.0, W)
    shift = pencil.regular_shift(pencil.orientation * pencil.scale)
    return lambda W: pencil.solve(shift, W)


def is_promising(problem: Problem) -> bool:
    """Whether the commutators have low rank, and A and B are well conditioned by Gershgorin."""

    def suits(side: Side) -> bool:
        if side.E is not None or not sp.issparse(side.A):
            return False
        sums = abs(side.A) @ np.ones(side.n)
        dominant = (2 * np.abs(side.A.diagonal()) - sums).min() >= 0.01 * sums.max()
        return bool(dominant) and all(block is not None for block in _ranges(side))

    return suits(problem.left) and suits(problem.right)


def _default_start(side: Side, C: Array) -> list[Array]:
    return [*(apply(N, C) for N in side.N), *(W for W in _ranges(side) if W is not None)]


def _ranges(side: Side) -> list[Array | None]:
    """For each Nᵢ, its own range or that of its commutator, if either has low rank."""

    def find(N: Operator, size: float) -> Array | None:
        if isinstance(N, Factored) and N.rank <= _COMMUTATOR_RANK:
            return dense(N.P)
        noise = 16 * EPS * side.magnitudes[0] * size
        return _commutator_range(side.A, N, noise) if side.E is None else None

    if "ranges" not in side.cache:
        side.cache["ranges"] = list(map(find, side.N, side.magnitudes[2:]))
    return list(side.cache["ranges"])


def _commutator_range(A: Operator, N: Operator, noise: float) -> Array | None:
    """The range of A N − N A above `noise`, or None if its rank is not low."""
    n, rng = A.shape[0], np.random.default_rng(0)
    for width in (6, _COMMUTATOR_RANK + 2):
        probe = rng.random((n, width)) - 0.5
        image = apply(A, apply(N, probe)) - apply(N, apply(A, probe))
        # Rows at the level of rounding are cleared, which leaves few for a sparse commutator.
        rows = np.flatnonzero(np.einsum("ij,ij->i", image, image.conj()).real > width * noise**2)
        U, s, _ = svd(image[rows])
        rank = np.count_nonzero(s > noise * norm(probe[rows]))
        if rank < width - 1:
            block = np.zeros((n, rank), U.dtype)
            block[rows] = U[:, :rank]
            return block
    return None
