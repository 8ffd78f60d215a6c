"""Which shifts ADI takes, and which factorizations it keeps."""

from collections.abc import Iterator

import numpy as np

from ...linalg.arrays import Array
from ...linalg.operators import apply
from ...shifted import shifts
from ...shifted.pencil import Pencil
from .adi_step import State

_KEPT = 16  # factorizations


def schedule(state: State, gain: float) -> Iterator[shifts.Shift]:
    """The shifts of a run that is to reduce the residual by `gain`."""
    yield from _cyclic_shifts(state, gain)
    cost = state.left.factor_cost / len(state.core)
    known = [(p.conjugate(), p) for p in map(complex, state.left.shifts) if p and state.tied]
    credit = 0.0  # steps taken, less the cost of the factorizations made
    while True:
        recent = state.parts[-max(2, 24 // len(state.core)) :]
        left = right = _model(state.left, [X.U for X in recent], state.W, state.core)
        if not state.tied:
            right = _model(state.right, [X.V for X in recent], state.T, state.core)
        # A factorization serves about four steps. It is due once steps have cost more.
        price = cost / 4 if credit < cost else 0.1
        batch = shifts.greedy(left, right, known, price, real=state.real, tied=state.tied)
        credit += len(batch) - cost * len(set(batch) - set(known))
        known = list(dict.fromkeys(batch + known))[:_KEPT]
        _hold(state, known[::-1])
        yield from batch


def _hold(state: State, pairs: list[shifts.Shift]) -> None:
    """Have the factorizations for these shifts, and no others."""
    left, right = [beta for _, beta in pairs], [alpha.conjugate() for alpha, _ in pairs]
    if state.right is state.left:
        state.left.hold(left + right)
    else:
        state.left.hold(left)
        state.right.hold(right)


def _cyclic_shifts(state: State, gain: float) -> Iterator[shifts.Shift]:
    """For a definite Hermitian pencil, the optimal shifts, for as long as they work."""
    pencil = state.left
    if not (state.right is pencil and state.problem.left.hermitian):
        return
    cycle = sorted((p for p in pencil.shifts if p and not p.imag), key=abs, reverse=True)
    if not cycle:
        interval = shifts.real_interval(pencil, state.W)
        pencil.keep_recent(0)
        if interval is None:
            return
        cost = pencil.factor_cost / len(state.core)
        cycle = list(pencil.orientation * shifts.cycle(*interval, min(gain, 0.1), cost))
        pencil.prepare(cycle)
    while True:
        before = state.residual()
        yield from ((p, p) for p in cycle)
        if state.residual() > 0.3 * before:
            return


def _model(pencil: Pencil, recent: list[Array], W: Array, core: Array) -> shifts.Model:
    """Of a wide residual, the leading columns are enough to choose shifts by."""
    blocks = [V[:, :24] for V in recent] or [apply(pencil.A, W[:, :24])]
    return shifts.model(pencil, np.hstack(blocks), (W * np.sqrt(np.abs(core.diagonal())))[:, :24])
