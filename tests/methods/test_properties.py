"""Properties that hold for any equation and any method."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import lowrank_sylv as ls
from tests.reference import (
    DENSE,
    LOW_RANK,
    check,
    full,
    kronecker_matrix,
    kronecker_solve,
    random_equation,
    residual,
    terms,
)

EPS = np.finfo(float).eps
KINDS = st.sampled_from(["sylvester", "lyapunov", "stein"])


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def methods(equation):
    excluded = {"adi": bool(equation.N), "glek": isinstance(equation, ls.Sylvester)}
    return st.sampled_from([m for m in ["auto", *DENSE, *LOW_RANK] if not excluded.get(m)])


well_posed = st.builds(
    random_equation,
    KINDS,
    st.integers(1, 8),
    st.integers(1, 8),
    count=st.integers(0, 3),
    field=st.sampled_from([float, complex]),
    mass=st.booleans(),
    hermitian=st.booleans(),
    low_rank=st.booleans(),
    sparse=st.booleans(),
    seed=st.integers(0, 1000),
)


@st.composite
def small_integers(draw):
    """Equations that are often singular, defective or unstable."""
    kind, n, count = draw(KINDS), draw(st.integers(1, 3)), draw(st.integers(0, 2))
    m = draw(st.integers(1, 3)) if kind == "sylvester" else n
    entries = st.sampled_from([-1, 0, 1, -2, 2, *draw(st.sampled_from([[], [1j, -1 - 1j]]))])

    def matrix(*shape):
        P = draw(arrays(complex, shape, elements=entries, fill=st.nothing()))
        return P if P.imag.any() else P.real

    def side(n):
        E = matrix(n, n) if draw(st.booleans()) else None
        return matrix(n, n), E, [matrix(n, n) for _ in range(count)]

    (A, E, N), C = side(n), matrix(n, m)
    C[0, 0] = 1
    C = ls.LowRank(C, np.eye(m)) if draw(st.booleans()) else C
    if kind == "sylvester":
        B, F, M = side(m)
        return ls.Sylvester(A, B, C, N=N, M=M, E=E, F=F)
    return (ls.Stein if kind == "stein" else ls.Lyapunov)(A, C, N=N, E=E)


def scaled(equation, s, t):
    """The equation with each coefficient times s, and C times t. Its X is t / s² times as large."""
    n, m = equation.shape
    C = equation.C
    C = ls.LowRank(C.U, t * C.V, C.core) if isinstance(C, ls.LowRank) else t * C
    A, B = s * equation.A, s * equation.B
    E, F = (s * (np.eye(k) if P is None else P) for P, k in ((equation.E, n), (equation.F, m)))
    N, M = ([s * P for P in side] for side in (equation.N, equation.M))
    if isinstance(equation, ls.Sylvester):
        return ls.Sylvester(A, B, C, N=N, M=M, E=E, F=F)
    return type(equation)(A, C, N=N, E=E)


@seeded(100)
@given(well_posed, st.sampled_from([1e-3, 1e-7, 1e-11]), st.data())
def test_a_well_posed_equation_is_solved(equation, rtol, data):
    solution = ls.solve(equation, data.draw(methods(equation)), rtol=rtol)
    check(equation, solution, rtol)
    expected = kronecker_solve(equation)
    condition = np.linalg.cond(kronecker_matrix(terms(equation)))
    error = np.linalg.norm(full(solution.X) - expected)
    assert error <= 1.02 * condition * rtol * np.linalg.norm(expected)
    assert solution.X.dtype == expected.dtype


@seeded(80)
@given(well_posed, st.integers(-70, 70), st.integers(-150, 150), st.data())
def test_scaling_changes_nothing_but_the_scale(equation, i, j, data):
    s, t = 10.0**i, 10.0**j
    solution = ls.solve(scaled(equation, s, t), data.draw(methods(equation)))
    true = residual(equation, full(solution.X) * (s * s / t))
    assert true <= 1.02e-9
    assert abs(solution.residual - true) <= 0.05 * true + 2e-14


@seeded(200)
@given(small_integers(), st.data())
def test_any_equation_gets_a_true_residual_or_a_documented_error(equation, data):
    method = data.draw(methods(equation))
    limits = data.draw(st.sampled_from([{"maxiter": 60}, {"maxiter": 1}, {"max_rank": 1}]))
    least = np.linalg.svd(kronecker_matrix(terms(equation)), compute_uv=False)[-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ls.AccuracyWarning)
            solution = ls.solve(equation, method, **limits)
    except ls.SingularEquationError as error:
        # A pencil with no eigenvalues leaves nothing to split off, and the message says so.
        assert least < 1e-10 or (method not in ("auto", "kronecker") and "null" in str(error))
        return
    except ls.ConvergenceError as error:
        solution = error.solution
        assert not solution.converged
        assert method != "auto" or limits != {"maxiter": 60}
    size = np.linalg.norm(full(solution.X))
    true = residual(equation, solution.X)
    assert abs(solution.residual - true) <= 0.05 * true + 200 * EPS * (1 + size)
    assert solution.converged == (solution.residual <= 1e-9)
    assert solution.residual <= 1
    assert size < 1e10
    if isinstance(solution.X, ls.LowRank):
        assert solution.X.rank <= limits.get("max_rank", 3)
    assert solution.iterations <= limits.get("maxiter", np.inf)


@seeded(60)
@given(well_posed, st.integers(0, 12), st.booleans())
def test_the_residual_of_any_x_is_true(equation, rank, factored):
    rng = np.random.default_rng(rank)
    X = ls.LowRank(*(rng.standard_normal((n, rank)) for n in equation.shape))
    true = residual(equation, full(X))
    assert abs(equation.residual(X if factored else full(X)) - true) <= 1e-6 * true
