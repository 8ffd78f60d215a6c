"""One ADI step on the factors of X and of its residual."""

import numpy as np

from ...linalg.arrays import EPS, Array, herm
from ...linalg.operators import apply
from ...problem.problem import Problem
from ...shifted.pencil import Pencil
from ...tall.lowrank import LowRank, total, unchecked


class State:
    """X as a sum of `parts`, and its residual W · core · Tᴴ."""

    def __init__(self, problem: Problem, R: LowRank, parts: list[LowRank]) -> None:
        self.problem, self.space, self.parts = problem, problem.operator.space, parts
        self.left, self.right = problem.operator.pencils
        self.columns = sum(X.rank for X in parts)
        self.W, self.core = R.U.astype(problem.dtype), R.core
        self.tied = problem.operator.one_sided and R.U is R.V
        self.T = self.W if self.tied else R.V.astype(problem.dtype)
        self.real = problem.dtype.kind != "c"

    def residual(self) -> float:
        G = self.space.inner(self.W, self.W)
        H = G if self.tied else self.space.inner(self.T, self.T)
        return float(abs(np.vdot(self.core, G @ self.core @ H)) ** 0.5 / self.problem.norm_C)

    def merge(self) -> None:
        self.parts = [total(*self.parts).truncate(EPS)]
        self.columns = self.parts[0].rank

    def step(self, alpha: complex, beta: complex) -> None:
        """One step, or with real data and a complex shift, that and its conjugate."""
        double = self.real and bool(alpha.imag or beta.imag)
        gamma = (alpha + beta).real if self.real and not double else alpha + beta
        V, v, self.W = _half_step(self.left, self.W, beta, gamma, double)
        if self.tied:
            S, s, self.T = V, v, self.W
        else:
            S, s, self.T = _half_step(
                self.right, self.T, alpha.conjugate(), gamma.conjugate(), double
            )
        mixing = (v * [gamma, gamma.conjugate()][: len(v)]) @ herm(s)
        mixing = mixing.real if self.real or self.tied else mixing
        if self.tied and double:
            # A diagonal core keeps a definite X in the form ±Z Zᴴ.
            values, turn = np.linalg.eigh(mixing)
            V = S = V @ np.kron(turn, np.eye(len(self.core)))
            mixing = np.diag(values)
        self.parts.append(unchecked(V, S, np.kron(mixing, self.core), self.space))
        self.columns += V.shape[1]


def _half_step(
    pencil: Pencil, W: Array, shift: complex, gamma: complex, double: bool
) -> tuple[Array, Array, Array]:
    """One side of a step: V = (A + shift · E)⁻¹ W and W ← W − γ E V.

    Returns a basis of the new blocks, their coordinates in it as columns, and the new W.
    """
    V = pencil.solver.solve(shift, W)
    if not double:
        return V, np.ones((1, 1)), W - gamma * apply(pencil.E, V)
    # The conjugate step needs D = (A + conj(shift) E)⁻¹ E V, which is in the imaginary part of V.
    P = V.real
    D = -V.imag / shift.imag if shift.imag else pencil.solver.solve(shift, apply(pencil.E, P))
    unit = abs(shift) or 1.0
    coordinates = np.array([[1, 1], [-1j * shift.imag / unit, (1j * shift.imag - gamma) / unit]])
    a, b = (coordinates @ [gamma, gamma.conjugate()]).real
    D = unit * D
    return np.hstack([P, D]), coordinates, W - apply(pencil.E, a * P + b * D)
