"""The pyMOR bindings, against pyMOR itself."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sylv as ls
from tests.systems import heat_system, random_system

pytest.importorskip("pymor")

from pymor.models.iosys import BilinearModel, LTIModel
from pymor.operators.constructions import ZeroOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import LyapunovEquation

from lowrank_sylv.bindings.pymor import LowRankLyapunovSolver, from_pymor, to_pymor


def pymor_equation(A, E, B, **options):
    A, E = (None if M is None else NumpyMatrixOperator(M.copy()) for M in (A, E))
    return LyapunovEquation(A, E, A.source.from_numpy(B.copy()), **options)


@pytest.mark.parametrize("method", ["auto", ls.ADI()])
@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("trans", [False, True])
def test_the_solver_meets_pymors_equation(trans, continuous, method):
    s = random_system(terms=0)
    A, E, B = s.A / (1 if continuous else 60), s.E, s.B
    equation = pymor_equation(A, E, B, trans=trans, cont_time=continuous)
    Z = equation.solve_lr(LowRankLyapunovSolver(method)).to_numpy()
    X, (A, E) = Z @ Z.T, (A.T, E.T) if trans else (A, E)
    left = A @ X @ E.T + E @ X @ A.T if continuous else A @ X @ A.T - E @ X @ E.T
    assert_allclose(left, -B @ B.T, atol=1e-10)


def test_bt_reductor_gives_what_it_gives_with_its_own_solver():
    s = heat_system(23, 0.0)
    ours = to_pymor(s)
    solvers = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver())
    theirs = ours.with_(matrix_equation_solvers=solvers)
    assert isinstance(ours.matrix_equation_solvers.lyapunov_lr, LowRankLyapunovSolver)
    assert_allclose(ours.hsv()[:6], theirs.hsv()[:6], atol=1e-8 * theirs.hsv()[0])
    G, H = (BTReductor(model).reduce(3).transfer_function.eval_tf(5j) for model in (ours, theirs))
    assert_allclose(G, H, rtol=1e-7)


def test_the_solver_refuses_what_it_cannot_do():
    unstable = pymor_equation(np.diag([-1.0, 2.0]), None, np.ones((2, 1)))
    with pytest.raises(ls.InputError, match="not stable"):
        unstable.solve_lr(LowRankLyapunovSolver())
    opaque = NumpyGenericOperator(np.negative, dim_source=999, dim_range=999, linear=True)
    with pytest.raises(ls.InputError, match="cannot turn A"):
        LyapunovEquation(opaque, None, opaque.source.ones()).solve_lr(LowRankLyapunovSolver())


@pytest.mark.parametrize(("terms", "kind"), [(0, LTIModel), (2, BilinearModel)])
def test_there_and_back(terms, kind):
    s = random_system(terms=terms, feedthrough=True)
    model = to_pymor(s)
    back = from_pymor(model)
    assert type(model) is kind
    for name in "ABCDE":
        assert np.array_equal(getattr(back, name), getattr(s, name))
    if terms:
        assert isinstance(model.N[2], ZeroOperator)
        assert np.array_equal(back.N, [*s.N, np.zeros((7, 7))])
    else:
        assert_allclose(model.transfer_function.eval_tf(2j), s.frequency_response(2)[0])


def test_sparse_stays_sparse():
    back = from_pymor(to_pymor(heat_system(5)))
    assert all(map(sp.issparse, (back.A, *back.N)))
    assert back.E is None


def test_a_parametric_model():
    s = random_system(terms=0)
    model = to_pymor(s)
    model = model.with_(A=model.A * ProjectionParameterFunctional("p"))
    assert_allclose(from_pymor(model, mu=3).A, 3 * s.A)
    for mu in (None, [1, 2]):
        with pytest.raises(ls.InputError, match="parameters"):
            from_pymor(model, mu)


def test_what_cannot_be_converted():
    with pytest.raises(ls.InputError, match="discrete time"):
        from_pymor(to_pymor(random_system(terms=0)).with_(sampling_time=0.1))
    with pytest.raises(ls.InputError, match="must be an LTIModel"):
        from_pymor(random_system())
    with pytest.raises(ls.InputError, match="N has 4 terms"):
        to_pymor(random_system(terms=4))
