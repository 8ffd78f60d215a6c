"""The low-rank alternating direction implicit iteration, for equations with no N terms."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...linalg.arrays import EPS
from ...problem.compression import compress_factors
from ...problem.monitor import Monitor
from ...problem.problem import Problem
from ...problem.residual import as_lowrank, residual_factors
from ...problem.solution import Status
from ...shifted.pencil import SingularShift
from ...tall.lowrank import LowRank, total, trusted
from ..method import Iterate
from .adi_schedule import schedule
from .adi_step import State
from .method import LowRankMethod, Pencils, column_limit, out_of_reach

_MARGIN = 0.4  # the share of the tolerance that the iteration gets; compression takes the rest


@dataclass(frozen=True)
class ADI(LowRankMethod):
    """Low-rank ADI with automatic shifts, for A X Fᴴ + E X Bᴴ = C.

    It converges if the eigenvalues of (A, E) and (B, F) all lie in one open half-plane, left or
    right. Real data gives real factors.

    Parameters
    ----------
    linear_solver : LinearSolver, optional
    """

    name = "adi"

    def _run_factored(
        self, problem: Problem, pencils: Pencils, monitor: Monitor, x0: LowRank | None
    ) -> Iterate:
        if problem.left.N:
            raise InputError('ADI is for equations with no N terms. Use method="adaptive".')
        monitor.begin(maxiter=2000, patience=100)
        R = as_lowrank(problem.C) if x0 is None else residual_factors(problem, x0)
        R = R.truncate(max(0.01 * monitor.rtol, EPS))
        state = State(problem, pencils, R, [] if x0 is None else [x0])
        with np.errstate(over="ignore", invalid="ignore"):  # the monitor deals with divergence
            best = _iterate(state, monitor, column_limit(problem, monitor))
            X = (
                total(*state.parts[:best])
                if best
                else trusted(R.U[:, :0], R.V[:, :0], R.core[:0, :0])
            )
            state.parts.clear()
            return compress_factors(problem, monitor, X)


def _iterate(state: State, monitor: Monitor, limit: int) -> int:
    """Step until the residual is met. Returns how many of the parts make the best iterate."""
    aim = max(_MARGIN * monitor.rtol, EPS)
    best, least = len(state.parts), state.residual()
    for alpha, beta in schedule(state, aim / (least or 1.0)):
        try:
            state.step(alpha, beta)
        except SingularShift:
            monitor.give_up(Status.DIVERGED)
            break
        if (residual := state.residual()) < least:
            best, least = len(state.parts), residual
        if monitor.record(residual, state.columns) or residual <= aim:
            break
        if too_wide := state.columns > 2 * limit:
            state.merge()
            best, least = 1, residual
            too_wide = state.columns > limit
        if too_wide or out_of_reach(state.columns // 2, least, monitor):
            monitor.give_up(Status.MAX_RANK)
            break
    return best
