"""A control system, and what can be asked of it."""

import math
from dataclasses import fields
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..linalg.arrays import Array, herm
from ..linalg.checks import require_number
from ..linalg.operators import apply
from ..tall.lowrank import LowRank
from ._gramians import Factors, energy, gramian_factors, residual
from ._matrices import Matrices, checked, coupling, is_small
from ._response import frequency_response, simulate
from ._stability import require_stable


class System(Matrices):
    """The system E x' = A x + Σ Nᵢ x uᵢ + B u, y = C x + D u.

    The same matrices describe the stochastic system E dx = (A x + B u) dt + Σ Nᵢ x dwᵢ, which has
    the same Gramians and may have more Nᵢ than inputs. A system cannot be changed.

    Parameters
    ----------
    A : (n, n) array_like or sparse matrix
    B : (n, m) array_like or sparse matrix
    C : (p, n) array_like or sparse matrix
    N : sequence of (n, n) matrices, or one matrix
        With fewer than m, the rest are zero.
    D : (p, m) array_like, optional
    E : (n, n) array_like or sparse matrix, optional
        The mass matrix, which must be regular.
    rtol : float, optional
        The relative residual of low-rank Gramians: by default 1e-12, or 1e-8 with N terms. Up to
        500 states (2000 for a dense A), the Gramians are as accurate as rounding allows.

    Attributes
    ----------
    A, B, C, N, D, E
        Copies in double precision. B, C and D are arrays, N is a tuple, and E may be None.
    order : int

    Examples
    --------
    >>> system = System([[-2]], [[1]], [[3]], N=[[[1]]])
    >>> round(system.h2_norm() ** 2, 12)
    3.0
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        *,
        N: Any = (),
        D: Any = None,
        E: Any = None,
        rtol: float | None = None,
    ) -> None:
        if rtol is not None:
            require_number("rtol", rtol, 1e-16, 1e-2)
        matrices = checked(A, B, C, N, D, E)
        super().__init__(*(getattr(matrices, field.name) for field in fields(matrices)))
        self._rtol = rtol
        self._computed: dict[bool, Factors] = {}
        self._residual: float | None = None

    def __repr__(self) -> str:
        p, m = self.D.shape
        return f"<System of order {self.order}, {m} inputs, {p} outputs, {len(self.N)} N terms>"

    def gramian(
        self, kind: Literal["controllability", "observability"], *, truncated: bool = False
    ) -> LowRank:
        """A Gramian, as Z Zᴴ. The first call computes both, on the same factorizations.

        They solve A P Eᴴ + E P Aᴴ + Σ Nᵢ P Nᵢᴴ = −B Bᴴ and Aᴴ Q E + Eᴴ Q A + Σ Nᵢᴴ Q Nᵢ = −Cᴴ C.

        Parameters
        ----------
        kind : {"controllability", "observability"}
        truncated : bool
            Put the Gramian of the linear part into the N terms. The result exists for any ρ.

        Raises
        ------
        InputError
            If there is no Gramian, as E is singular, A is not stable or ρ ≥ 1.
        """
        if not isinstance(kind, str) or kind not in ("controllability", "observability"):
            raise InputError(f"kind must be 'controllability' or 'observability', not {kind!r}.")
        S, R, _ = self._factors(truncated)
        Z = (S if kind == "controllability" else R).copy()
        return LowRank(Z, Z)

    def hankel_singular_values(self, *, truncated: bool = False) -> Array:
        """The square roots of the eigenvalues of P Eᴴ Q E, in decreasing order.

        A small system gives all n, and a large one as many as the ranks of its Gramians allow.
        """
        S, R, _ = self._factors(truncated)
        values = np.linalg.svd(herm(R) @ apply(self.E, S), compute_uv=False)
        return np.pad(values, (0, self.order - len(values))) if is_small(self) else values

    def h2_norm(self) -> float:
        """√tr(C P Cᴴ), or infinity if D is not zero."""
        factors = self._factors()
        return math.inf if self.D.any() else math.sqrt(energy(self, factors))

    def frequency_response(self, omega: Any) -> Array:
        """C (iω E − A)⁻¹ B + D of a linear system, with shape (len(omega), p, m).

        The frequencies `omega` are in radians per unit of time.
        """
        return frequency_response(self, omega)

    def simulate(self, u: Any, t: Any, *, x0: Any = None, rtol: float = 1e-6) -> Array:
        """The outputs at the times t, with shape (len(t), p).

        An L-stable Runge-Kutta method of order 4 chooses its own steps between the times.

        Parameters
        ----------
        u : callable or (len(t), m) array_like
            A function from a time to the m inputs, or samples, which are joined by straight lines.
        t : increasing sequence of times
        x0 : (n,) array_like, optional
            The state at t[0], zero by default.
        rtol : float
            The error of a step, relative to the largest entry of the state so far.
        """
        return simulate(self, u, t, x0, rtol)

    def _factors(self, truncated: bool = False) -> Factors:
        truncated = bool(truncated and coupling(self))
        if truncated not in self._computed:
            if not self._computed:
                require_stable(self)
            self._computed[truncated] = gramian_factors(self, self._rtol, truncated)
        return self._computed[truncated]

    def _gramian_residual(self) -> float | None:
        """None until the Gramians are computed. It is kept, as it costs a third as much as they."""
        if self._residual is None and False in self._computed:
            self._residual = residual(self, self._computed[False])
        return self._residual


def require_system(system: object) -> None:
    if not isinstance(system, System):
        hint = "lowrank_sylv.bindings converts the models of other libraries."
        if isinstance(getattr(system, "system", None), System):
            hint = "Pass its .system."
        raise InputError(f"system must be a mor.System, not {type(system).__name__}. {hint}")
