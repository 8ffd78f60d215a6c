"""The last rank has a LAPACK and random numbers of its own, and all still take the same way."""

import numpy as np
import pytest
import scipy.linalg

import lowrank_sylv as ls
from lowrank_sylv import mor
from tests.methods.lowrank.test_breakdown import BREAKDOWNS
from tests.reference import residual

from . import models
from .models import IS_LAST, assert_same_on_all, spread, whole

pytestmark = models.several_ranks

NOISE = np.random.default_rng(1)


def rounded(A):
    A = np.asarray(A)
    return A * (1 + 4e-16 * NOISE.integers(-2, 3, A.shape)) if A.dtype.kind in "fc" else A


def signs(count):
    return NOISE.choice([-1.0, 1.0], count)


def other_eig(original):
    def eig(A, *arguments, **options):
        values, V = original(rounded(A), *arguments, **options)
        order = NOISE.permutation(len(values)) if original.__name__ == "eig" else slice(None)
        return values[order], (V * signs(len(values)))[:, order]

    return eig


def other_svd(original):
    def svd(A, **options):
        result = original(rounded(A), **options)
        if not options.get("compute_uv", True):
            return result
        U, s, Vh = result
        turn = signs(len(s))
        U[:, : len(s)] *= turn
        Vh[: len(s)] *= turn[:, None]
        return U, s, Vh

    return svd


def other_qr(original):
    def qr(A, mode="reduced"):
        Q, R = original(rounded(A))
        turn = signs(len(R))
        return turn[:, None] * R if mode == "r" else (Q * turn, turn[:, None] * R)

    return qr


def other_input(original):
    return lambda A, *arguments, **options: original(rounded(A), *arguments, **options)


@pytest.fixture(autouse=True)
def another_machine(monkeypatch):
    if not IS_LAST:
        return
    changes = {"eig": other_eig, "eigh": other_eig, "svd": other_svd, "qr": other_qr}
    for name in (*changes, "cholesky", "eigvals", "eigvalsh", "inv", "solve", "norm"):
        change = changes.get(name, other_input)
        monkeypatch.setattr(np.linalg, name, change(getattr(np.linalg, name)))
    monkeypatch.setattr(scipy.linalg, "schur", other_input(scipy.linalg.schur))
    monkeypatch.setattr(np, "vdot", other_input(np.vdot))
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed: np.random.Generator(np.random.MT19937(seed))
    )


def first_rank_s(make, name):
    """The model itself must not come from the last rank's random numbers."""
    return models.COMM.bcast(make(name))


@pytest.mark.parametrize(
    "name, method",
    [
        *[(name, "adi") for name in ("heat", "mass", "wind", "complex", "sylvester")],
        *[(name, "adaptive") for name in ("heat", "complex", "bilinear", "coupled", "tiny")],
        *[(name, "lrck") for name in ("sylvester", "commuting")],
        ("commuting", "glek"),
        *[(name, "arnoldi") for name in ("heat", "complex")],
        *[(name, "auto") for name in ("terms", "symmetric terms", "two terms")],
    ],
)
def test_solves(name, method):
    serial = first_rank_s(models.equation, name)
    equation = spread(serial)
    rough = ls.solve(equation, method, rtol=1e-2)
    for solution in (ls.solve(equation, method, x0=x0) for x0 in (None, rough.X)):
        assert residual(serial, whole(solution.X)) <= 1e-9
        assert_same_on_all(solution.X.core, solution.history, solution.residual)


@pytest.mark.parametrize("name", ["rising", "stuck", "list"])
def test_least_residuals(name):
    solution = ls.solve(spread(serial := BREAKDOWNS[name]()), "adaptive", rtol=1e-6)
    assert residual(serial, whole(solution.X)) <= 1e-6
    assert_same_on_all(solution.X.core, solution.history, solution.residual)


def test_a_norm_that_rounds_to_either_side_of_a_power_of_two():
    e = np.eye(60, 1)
    serial = ls.Lyapunov(models.flow(60), ls.LowRank(-e, e))
    for _ in range(8):
        assert residual(serial, whole(ls.solve(spread(serial)).X)) <= 1e-9


def test_failure_and_its_diagnosis():
    solution = ls.solve(spread(first_rank_s(models.equation, "bilinear")), maxiter=3, throw=False)
    assert "spectral radius" in solution.message
    assert_same_on_all(solution.message)


def test_at_the_limit_of_rounding():
    with pytest.warns(ls.AccuracyWarning):
        solution = ls.solve(spread(first_rank_s(models.equation, "wind")), rtol=1e-17)
    assert_same_on_all(solution.residual, solution.X.core)


@pytest.mark.parametrize("name", ["wind", "far", "bilinear"])
def test_balanced_truncation(name):
    serial = first_rank_s(models.system, name)
    found = mor.balanced_truncation(models.spread_system(serial), 4)
    r, V, W = found.system, whole(found.V), whole(found.W)
    assert_same_on_all(r.A, r.B, r.C, found.error_bound)
    expected = models.COMM.bcast(serial.hankel_singular_values()[:4])
    assert found.original.hankel_singular_values()[:4] == pytest.approx(expected, rel=1e-5)
    assert models.distance(W.T @ serial.A @ V, r.A) < 1e-10
