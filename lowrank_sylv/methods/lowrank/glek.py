"""GLEK: the fixed-point iteration in low-rank form."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, SingularEquationError
from ...linalg.arrays import EPS, herm, hermitian_part, norm, random_signs
from ...linalg.svd import tails
from ...problem.compression import compress_factors
from ...problem.monitor import Monitor
from ...problem.problem import Problem, Side
from ...problem.residual import as_lowrank, residual_factors
from ...problem.solution import Status
from ...tall.lowrank import LowRank, total, trusted
from ...tall.orthogonal import qr
from ..dense.gmres import GMRES
from ..method import Iterate
from .galerkin import galerkin
from .lrck import ExtendedKrylov
from .method import LowRankMethod, Pencils, column_limit, with_factors
from .projected import Projection

_INEXACT = 0.05  # what a step may leave of the residual by solving and truncating loosely
_BLOCK = 12  # the columns of a right-hand side that share one Krylov space


@dataclass(frozen=True)
class GLEK(LowRankMethod):
    """The method of Shank, Simoncini and Szyld for Lyapunov equations. It needs ρ(L⁻¹Π) < 1.

    Each step compresses the residual R and adds L⁻¹(R), which extended Krylov spaces give to a
    tolerance tied to ‖R‖.

    Parameters
    ----------
    linear_solver : LinearSolver, optional
    """

    name = "glek"

    def _run_factored(
        self, problem: Problem, pencils: Pencils, monitor: Monitor, x0: LowRank | None
    ) -> Iterate:
        if problem.right is not problem.left:
            raise InputError('GLEK is for Lyapunov and Stein equations. Use method="adaptive".')
        monitor.begin(maxiter=500, patience=8)
        C, limit = as_lowrank(problem.C), column_limit(problem, monitor)
        best = X = x0 or trusted(none := C.U[:, :0], none, C.core[:0, :0])
        R = _residual(problem, X)
        least = size = norm(R.core)
        while size > 0.5 * monitor.rtol * problem.norm_C:
            try:
                X = total(X, *_corrections(problem, pencils, R, monitor, limit)).truncate(EPS)
            except SingularEquationError:
                if not problem.left.N:
                    raise
                monitor.give_up(Status.DIVERGED)  # only L is singular, so ρ is infinite
                break
            X = _without_tail(X, _INEXACT * size / problem.magnitude)
            R = _residual(problem, X)
            if (size := norm(R.core)) < least:
                best, least = X, size
            if X.rank > limit:
                monitor.give_up(Status.MAX_RANK)
            if monitor.record(size / problem.norm_C, X.rank, problem.floor(X)):
                break
        return compress_factors(problem, monitor, best)


def _residual(problem: Problem, X: LowRank) -> LowRank:
    """The leading part of the residual, by a range finder: its factors are several times wider."""
    R = residual_factors(problem, X)
    width = X.rank + as_lowrank(problem.C).rank * (2 + 2 * len(problem.left.N)) + 10
    if width < R.rank:
        Q = qr(R @ random_signs(np.random.default_rng(0), R.shape[1], width))[0]
        Z = Q if problem.hermitian else qr(herm(herm(Q) @ R))[0]
        core = (herm(Q) @ R.U) @ R.core @ (herm(R.V) @ Z)
        R = trusted(Q, Z, hermitian_part(core) if problem.hermitian else core)
    return R.truncate(_INEXACT)


def _corrections(
    problem: Problem, pencils: Pencils, R: LowRank, monitor: Monitor, limit: int
) -> list[LowRank]:
    """L⁻¹(R), as one term for each few columns of R."""
    side, parts = Side(problem.left.A, problem.left.E), []
    plain = replace(problem, left=side, right=side)
    tolerance = _INEXACT * norm(R.core) / np.sqrt(R.rank / _BLOCK + 1)
    for start in range(0, R.rank, _BLOCK):
        j = slice(start, start + _BLOCK)
        U = R.U[:, j]
        step = with_factors(plain, trusted(U, U if R.U is R.V else R.V[:, j], R.core[j, j]))
        inner = Monitor(min(tolerance / step.norm_C, 0.5))
        inner.begin(maxiter=100, patience=np.inf)
        projection = Projection(step)
        space = ExtendedKrylov(projection, pencils, [None, None], limit)
        parts.append(as_lowrank(galerkin(projection, space, GMRES(), inner, limit).X))
        if inner.status is Status.MAX_RANK:
            monitor.give_up(Status.MAX_RANK)
            break
    monitor.solves += 1
    return parts


def _without_tail(X: LowRank, tolerance: float) -> LowRank:
    r = np.count_nonzero(tails(X.core.diagonal()) > tolerance)
    U = X.U[:, :r]
    return trusted(U, U if X.U is X.V else X.V[:, :r], X.core[:r, :r])
