"""Whether a system has Gramians: E is regular, (A, E) is stable, and ρ < 1."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from ..analysis import spectral_radius
from ..errors import AccuracyWarning, InputError
from ..linalg.arrays import EPS, Array, herm, norm
from ..linalg.operators import Operator, apply, dense, symmetry
from ..problem.equations import Lyapunov
from ..shifted.pencil import Pencil
from ..shifted.solver import SingularShift
from ..solving import solve
from ..tall.lowrank import LowRank
from ._matrices import Matrices, coupling, is_small


def require_regular_mass(E: Operator) -> None:
    if E is None:
        return
    # Rows and columns of very different sizes are a matter of units.
    for _ in range(2):
        sizes = abs(E) @ np.ones(E.shape[0])
        E = (sp.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ E).T
    with Pencil(E, None) as pencil:
        if not pencil.solver.is_regular(0.0):
            raise InputError(
                "E is singular, so the system has algebraic constraints, which are not supported. "
                "Eliminate the algebraic states first."
            )


def unstable(evidence: str) -> InputError:
    return InputError(
        f"A is not stable: {evidence}. Gramians exist only if all eigenvalues of (A, E) have "
        "negative real parts. Check the sign of A, split off the unstable part, or shift A to "
        "A − α E."
    )


def too_strong(rho: float) -> InputError:
    """An estimate just below 1 comes here if the solution has shown it to be too low."""
    return InputError(
        f"The N terms are too strong for a Gramian to exist: ρ(L⁻¹Π) is about {max(rho, 1):.4g}, "
        f"and must be below 1. Scale the inputs: multiplying B, D and each Nᵢ by s < "
        f"{max(rho, 1) ** -0.5:.4g} multiplies ρ by s², and the input u/s then gives the same "
        "output. Or pass truncated=True, as the truncated Gramians exist for any ρ."
    )


def radius(s: Matrices) -> float:
    N = coupling(s)
    return spectral_radius(Lyapunov(s.A, LowRank(s.B, s.B), N=N, E=s.E)) if N else 0.0


def is_proven_weak(s: Matrices) -> bool:
    """Whether some X > 0 has L(X) + Π(X) < 0, which proves ρ < 1 for a stable A.

    For a defective A the estimate of ρ can be far too high. The proof takes a dense solve, so it
    is sought only where that is quick.
    """
    if s.order > 200:
        return False
    equation = Lyapunov(s.A, -np.eye(s.order), N=coupling(s), E=s.E)
    rtol = 0.5 / math.sqrt(s.order)  # the left side is then within 1/2 of −I
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            solution = solve(equation, rtol=rtol, maxiter=200, throw=False)
    except np.linalg.LinAlgError:
        return False
    values = np.linalg.eigvalsh(np.asarray(solution.X))
    return solution.converged and bool(values[0] > s.order * EPS * values[-1])


def require_stable(s: Matrices) -> None:
    require_regular_mass(s.E)
    if evidence := instability(s):
        raise unstable(evidence)


def has_gramians(s: Matrices) -> bool:
    return not instability(s) and (radius(s) < 1 or is_proven_weak(s))


def instability(s: Matrices) -> str | None:
    """What shows (A, E) to be unstable, in words.

    This decides the matter for a small, a Hermitian or a dissipative system. For the rest it is a
    search, and the definiteness of the Gramians is a second test.
    """
    if is_small(s):
        return _rightmost(poles(s))
    with Pencil(s.A, s.E) as pencil:
        if not pencil.solver.is_regular(0.0):
            return "it has the eigenvalue 0, to working precision"
        if s.E is None or (symmetry(s.E) == 1 and _is_positive_definite(s.E)):
            if _is_positive_definite(-(s.A + herm(s.A))):
                return None
            if symmetry(s.A) == 1:
                return "it is Hermitian and not negative definite"
        return next(filter(None, map(_rightmost, _search(pencil))), None)


def poles(s: Matrices) -> Array:
    A = dense(s.A) if s.E is None else np.linalg.solve(dense(s.E), dense(s.A))
    return np.linalg.eigvals(A)


def _rightmost(values: Array) -> str | None:
    value = values[values.real.argmax()]
    if value.real < -4 * EPS * np.abs(values).max():
        return None
    text = f"it has the eigenvalue {value if value.imag else value.real:.4g}"
    return text if value.real > 0 else f"{text}, on the imaginary axis to working precision"


def _is_positive_definite(H: Operator) -> bool:
    """Elimination down the diagonal of a Hermitian matrix has its inertia in the pivots."""
    H = sp.csc_array(H)
    if not (H.diagonal().real > 0).all():
        return False
    H.indices, H.indptr = H.indices.astype(np.intc), H.indptr.astype(np.intc)
    try:
        lu = splu(H, "MMD_AT_PLUS_A", 0.0, relax=1, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal().real > 0).all())


def _search(pencil: Pencil) -> Iterator[Array]:
    """Eigenvalues in the right half-plane, sought at every scale of the spectrum.

    The Cayley transform I + 2σ (A − σ E)⁻¹ E takes them, and only them, outside the unit circle.
    """
    n = pencil.A.shape[0]
    start = x = np.random.default_rng(0).standard_normal(n)
    for _ in range(3):
        x = pencil.solver.solve(0.0, apply(pencil.E, x[:, None] / norm(x)))[:, 0]
    low, high = sorted((1 / norm(x), pencil.scale))

    def cayley(sigma: float, x: Array) -> Array:
        return x + 2 * sigma * pencil.solver.solve(-sigma, apply(pencil.E, x[:, None]))[:, 0]

    for sigma in np.geomspace(low, high, 2 + int(math.log(high / low, 30))):
        pencil.solver.keep_recent(0)
        dtype = float if pencil.real else complex
        operator = LinearOperator((n, n), partial(cayley, sigma), dtype=dtype)
        try:
            mu = eigs(operator, 1, v0=start, ncv=30, maxiter=4, tol=1e-12)[0]
        except ArpackNoConvergence as error:
            mu = error.eigenvalues
        except SingularShift:
            yield np.array([sigma])
            continue
        if len(mu := mu[np.abs(mu) > 1 + 1e-9]):
            yield sigma * (mu + 1) / (mu - 1)
