"""Discrete time as continuous time, by z = (1 + s) / (1 − s).

The pencil (A − E, A + E) has the Gramians of the Stein equations. One choice of outputs keeps the
H∞ norm and the Hankel singular values, and another keeps the H2 norm.
"""

import math
from dataclasses import replace

import numpy as np

from ..linalg.arrays import Array, herm
from ..problem.transform import quotient
from ..shifted.pencil import Pencil
from ..shifted.solver import SingularShift
from ._matrices import Matrices
from ._stability import unstable
from ._transform import Model, SystemTransform, mass

_ROOT = math.sqrt(2)


class CayleyH2(SystemTransform):
    """The same H2 norm, but for D, which is left out. It holds with N terms too."""

    def __init__(self, s: Matrices) -> None:
        E, N, self._D = mass(s), tuple(_ROOT * N for N in s.N), s.D
        super().__init__(replace(s, A=s.A - E, B=_ROOT * s.B, N=N, D=0 * s.D, E=s.A + E))

    def left(self, W: Array) -> Array:
        return _ROOT * W

    def restore(self, model: Model) -> Model:
        r, I = model.system, np.eye(model.system.order)
        inverse = _ROOT * np.linalg.inv(I - r.A)
        A, N = _ROOT * inverse - I, tuple(inverse @ N for N in r.N)
        W = self.left(model.W) @ herm(inverse)
        return Model(replace(r, A=A, B=inverse @ r.B, N=N, D=self._D), model.V, W)


class Cayley(SystemTransform):
    """The same frequency response: the value at e^(iθ) is that of `inner` at i tan(θ/2)."""

    def __init__(self, s: Matrices) -> None:
        self._E, pair = mass(s), CayleyH2(s).inner
        try:
            with Pencil(herm(pair.E), linear_solver=s.linear_solver) as pencil:
                C = herm(pencil.solver.solve(0.0, herm(s.C)))
        except SingularShift:
            raise unstable("", complex(math.inf)) from None
        super().__init__(replace(pair, C=_ROOT * C @ self._E, D=s.D - C @ s.B))

    def left(self, W: Array) -> Array:
        with Pencil(herm(self._E), linear_solver=self.inner.linear_solver) as pencil:
            return pencil.solver.solve(0.0, herm(self.inner.E) @ W)

    def restore(self, model: Model) -> Model:
        r = model.system
        inverse = _ROOT * np.linalg.inv(np.eye(r.order) - r.A)
        A, D = _ROOT * inverse - np.eye(r.order), r.D + r.C @ inverse @ r.B / _ROOT
        return Model(replace(r, A=A, B=inverse @ r.B, C=r.C @ inverse, D=D), model.V, self.left(model.W))


def on_circle(s: complex) -> complex:
    """The z that belongs to s."""
    return quotient(1 + s, 1 - s) if np.isfinite(s) else -1.0
