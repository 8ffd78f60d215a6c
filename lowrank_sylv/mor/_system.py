"""A control system, and what can be asked of it."""

import math
from dataclasses import FrozenInstanceError
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.arrays import Array
from ..linalg.checks import require_number
from ..linalg.operators import Operator
from ..shifted.choice import SolverOption
from ..tall.lowrank import LowRank, unchecked
from ._gramians import Gramians, gramians
from ._matrices import Matrices, checked, coupling, is_small
from ._response import frequency_response, simulate
from ._track import narrowed


class System:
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
    linear_solver : LinearSolver or {"direct", "multigrid"}, optional
        For the solves with A + σ E. It gets A and E with their rows and columns scaled.

    Attributes
    ----------
    A, B, C, N, D, E
        Copies in double precision. B, C and D are arrays, N is a tuple, and E may be None.
        Arrays are read-only, and a sparse matrix is a new copy each time.
    order : int

    Examples
    --------
    >>> system = System([[-2]], [[1]], [[3]], N=[[[1]]])
    >>> round(system.h2_norm() ** 2, 12)
    3.0
    """

    _matrices: Matrices
    _rtol: float | None
    _computed: dict[bool, Gramians]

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
        linear_solver: SolverOption = None,
    ) -> None:
        if rtol is not None:
            require_number("rtol", rtol, 1e-16, 1e-2)
        matrices = checked(A, B, C, N, D, E, linear_solver)
        vars(self).update(_matrices=matrices, _rtol=rtol, _computed={})

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"A System cannot be changed. Build a new one for a new {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_matrices" not in state:  # an earlier version wrote it, and its Gramians lack a bound
            matrices = checked(*(state[name] for name in "ABCNDE"))
            state = {"_matrices": matrices, "_rtol": state["_rtol"], "_computed": {}}
        vars(self).update(state)

    A = property(lambda self: _lent(self._matrices.A))
    B = property(lambda self: _lent(self._matrices.B))
    C = property(lambda self: _lent(self._matrices.C))
    D = property(lambda self: _lent(self._matrices.D))
    E = property(lambda self: _lent(self._matrices.E))
    N = property(lambda self: tuple(map(_lent, self._matrices.N)))

    @property
    def order(self) -> int:
        """The number of states."""
        return self._matrices.order

    def __repr__(self) -> str:
        (p, m), terms = self.D.shape, len(self._matrices.N)
        return f"<System of order {self.order}, {m} inputs, {p} outputs, {terms} N terms>"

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
        with self._matrices.space.together():
            if not isinstance(kind, str) or kind not in ("controllability", "observability"):
                raise InputError(
                    f"kind must be 'controllability' or 'observability', not {kind!r}."
                )
            self._matrices.space.require_same("kind", kind)
        g = self._gramians(truncated)
        Z = narrowed(g.S if kind == "controllability" else g.R, g.space)
        return unchecked(Z, Z, np.eye(Z.shape[1]), g.space)

    def hankel_singular_values(self, *, truncated: bool = False) -> Array:
        """The square roots of the eigenvalues of P Eᴴ Q E, in decreasing order.

        A small system gives all n, and a large one as many as the ranks of its Gramians allow.
        """
        g = self._gramians(truncated)
        values = g.hankel[1]
        if is_small(g.s):
            return np.pad(values, (0, self.order - len(values)))
        return values[values >= min(g.noise, values.max(initial=0.0))]

    def h2_norm(self) -> float:
        """√tr(C P Cᴴ), or infinity if D is not zero."""
        energy = self._gramians().energy
        return math.inf if self.D.any() else math.sqrt(energy)

    def frequency_response(self, omega: Any) -> Array:
        """C (iω E − A)⁻¹ B + D of a linear system, with shape (len(omega), p, m).

        The frequencies `omega` are in radians per unit of time.
        """
        return frequency_response(self._matrices, omega)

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
            The error of a step, relative to the largest entry of the state so far, in units that
            weigh each state by its effect on the outputs.
        """
        return simulate(self._matrices, u, t, x0, rtol)

    def _gramians(self, truncated: bool = False) -> Gramians:
        truncated = bool(truncated and coupling(self._matrices))
        if truncated not in self._computed:
            with self._matrices.space.together():
                self._computed[truncated] = gramians(self._matrices, self._rtol, truncated)
        return self._computed[truncated]

    def _gramian_residual(self) -> float | None:
        """None until the Gramians are computed."""
        return self._computed[False].residual if False in self._computed else None


def _lent(M: Operator) -> Operator:
    """M, in a form through which it cannot be changed. SciPy cannot use a read-only sparse one."""
    if not isinstance(M, np.ndarray):
        return M.copy() if sp.issparse(M) else M
    M.flags.writeable = False  # a pickle does not keep the flag
    return np.lib.stride_tricks.as_strided(M, writeable=False)


def require_system(system: object) -> None:
    if not isinstance(system, System):
        hint = "lowrank_sylv.bindings converts the models of other libraries."
        if isinstance(getattr(system, "system", None), System):
            hint = "Pass its .system."
        raise InputError(f"system must be a mor.System, not {type(system).__name__}. {hint}")
