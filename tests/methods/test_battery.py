"""One battery for all methods, against a Kronecker solve."""

import numpy as np
import pytest
import scipy.sparse as sp

import lowrank_sylv as ls
from tests.reference import DENSE, LOW_RANK, check, full, kronecker_solve, random_equation

CASES = {
    "real": {},
    "complex": {"field": complex},
    "mass": {"mass": True},
    "complex mass": {"field": complex, "mass": True},
    "hermitian": {"hermitian": True},
    "hermitian complex mass": {"hermitian": True, "field": complex, "mass": True},
    "no terms": {"count": 0},
    "one term, wide": {"count": 1, "n": 5, "m": 11},
    "sparse": {"sparse": True, "mass": True, "count": 3},
    "scalar": {"n": 1, "m": 1},
}


@pytest.mark.parametrize("low_rank", [False, True], ids=["dense C", "low-rank C"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["sylvester", "lyapunov", "stein"])
@pytest.mark.parametrize("method", ["auto", *DENSE, *LOW_RANK])
def test_agrees_with_kronecker(method, kind, case, low_rank):
    options = CASES[case] | ({"count": 0} if method == "adi" else {})
    equation = random_equation(kind, low_rank=low_rank, **options)
    if method == "glek" and kind == "sylvester":
        with pytest.raises(ls.InputError, match="Lyapunov"):
            ls.solve(equation, method)
        return
    solution = ls.solve(equation, method, rtol=1e-11)
    check(equation, solution, 1e-11)
    expected = kronecker_solve(equation)
    assert np.linalg.norm(full(solution.X) - expected) <= 1e-9 * np.linalg.norm(expected)
    assert solution.X.dtype == expected.dtype


@pytest.mark.parametrize("case", [case for case in CASES if case != "scalar"])
@pytest.mark.parametrize("kind", ["sylvester", "lyapunov", "stein"])
@pytest.mark.parametrize("method", ["auto", "adaptive", "adi", "lrck"])
def test_low_rank_methods_on_a_true_subspace(method, kind, case):
    options = CASES[case] | {"n": 420, "m": 350, "sparse": True}
    options["count"] = min(options.get("count", 1), 0 if method in ("adi", "lrck") else 1)
    equation = random_equation(kind, low_rank=True, **options)
    solution = ls.solve(equation, method, rtol=1e-7)
    check(equation, solution, 1e-7)
    assert solution.X.rank < 175
    assert (solution.X.dtype == complex) == (options.get("field") is complex)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("kind", ["sylvester", "lyapunov", "stein"])
@pytest.mark.parametrize("inner", ["paaa", "gmres"])
def test_lrck_with_commuting_terms_on_a_true_subspace(inner, kind, field):
    """Tridiagonal Toeplitz matrices commute but for their corners."""
    rng, z = np.random.default_rng(0), 1 + 0.3j if field is complex else 1.0

    def side(n, middle):
        A, N = [0.2 * z, middle, 0.1], [0.2, 0.1 * z, -0.3]
        A, N = (sp.diags_array(P, offsets=[-1, 0, 1], shape=(n, n)) for P in (A, N))
        return A, N, z * rng.standard_normal((n, 1))

    (A, N, U), (B, M, V) = side(420, 0.2 if kind == "stein" else -1.0), side(350, -0.8)
    if kind == "sylvester":
        equation = ls.Sylvester(A, B, ls.LowRank(U, V), N=N, M=M)
    else:
        equation = (ls.Stein if kind == "stein" else ls.Lyapunov)(A, ls.LowRank(U, U[::-1]), N=N)
    held = []
    solution = ls.solve(equation, ls.LRCK(inner), rtol=1e-6, callback=lambda p: held.append(p.rank))
    check(equation, solution, 1e-6)
    assert max(held) < 260
