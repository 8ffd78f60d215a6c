"""One battery for all methods, against a Kronecker solve."""

import numpy as np
import pytest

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
