"""Files of format version 1, written by commit 12e6b15, open whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sylv as ls
from lowrank_sylv import io, mor
from tests.reference import full, kronecker_solve

FOLDER = Path(__file__).parent / "version_1"
A = np.array([[-1, 4, 0], [0, -3, 1], [0.5, 0, -2]])
E = np.array([[2, 0.1, 0], [0, 1, 0.2], [0, 0, 1.5]])
N = np.array([[0, 0.3, 0], [0.2, 0, 0], [0, 0, 0.1]])
B, C, D = np.array([[1.0, 0], [2, 1], [0, -1]]), np.array([[1.0, -1, 2]]), np.array([[0.5, 0]])
GRAMIAN = ls.Lyapunov(A, ls.LowRank(-B, B), N=[N], E=E)

both_endings = pytest.mark.parametrize("ending", ["npz", "mat"])


@both_endings
def test_low_rank_solution(ending):
    solution = io.read_solution(FOLDER / f"low_rank_solution.{ending}")
    assert_allclose(full(solution.X), kronecker_solve(GRAMIAN), rtol=1e-10)
    assert solution.converged
    assert len(solution.history) == solution.iterations > 0
    assert solution.method.inner == ls.AA(depth=3)
    assert_array_equal(solution.method.start, B)


@both_endings
def test_dense_solution(ending):
    solution = io.read_solution(FOLDER / f"dense_solution.{ending}")
    assert_allclose(solution.X, kronecker_solve(ls.Sylvester(A, [[-1 + 2j, 1], [0, -2]], B)))
    assert solution.method == ls.GMRES()


@both_endings
def test_system(ending):
    system = io.read_system(FOLDER / f"system.{ending}")
    stored = system.A, system.B, system.C, system.D, system.E, *system.N
    for got, written in zip(stored, (A, B, C, D, E, N), strict=True):
        assert_array_equal(full(got), written)


@both_endings
def test_reduction(ending):
    path = FOLDER / f"reduction.{ending}"
    system, V, W = io.read_system(path), io.read_matrix(path, "V"), io.read_matrix(path, "W")
    assert_allclose(system.A, W.T @ A @ V, atol=1e-13)
    assert_allclose(system.C, C @ V, atol=1e-13)
    assert_array_equal(system.D, D)


class Unpickler(pickle.Unpickler):
    """NumPy 2 wrote the file, and NumPy 1.26.0 knows its core only under the old name."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def test_pickled_objects():
    with (FOLDER / "objects.pickle").open("rb") as file:
        stored = Unpickler(file).load()
    expected = kronecker_solve(GRAMIAN)
    assert_allclose(stored["solution"].X.truncate(0).toarray(), expected, rtol=1e-10)
    assert_allclose(full(ls.solve(stored["equation"], rtol=1e-12).X), expected, rtol=1e-10)
    names = ["adi", "adaptive", "glek", "gmres", "smw", "kronecker", "neumann", "paaa"]
    assert [method.name for method in stored["methods"]] == names
    values = mor.System(A, B, C, E=E).hankel_singular_values()
    assert_allclose(stored["reduction"].original.hankel_singular_values(), values)
    assert_allclose(stored["reduction"].system.hankel_singular_values(), values[:2])
