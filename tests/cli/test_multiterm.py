"""Lists of terms in files, judged by a Kronecker solve."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from lowrank_sylv import LowRank, gallery, io

rng = np.random.default_rng(0)
NONE = np.zeros((0, 0))
P = [rng.standard_normal((5, 5)) / 4, NONE, rng.standard_normal((5, 5)) + 9 * np.eye(5)]
Q = [rng.standard_normal((3, 3)) * 1j, rng.standard_normal((3, 3)) + 9 * np.eye(3), NONE]
U, V = rng.standard_normal((5, 1)), rng.standard_normal((3, 1))
C = U @ V.T
NUMBERED = {f"{c}{k}": M for c, side in (("P", P), ("Q", Q)) for k, M in enumerate(side, 1)}


def cell(matrices):
    array = np.empty(len(matrices), object)
    for k, M in enumerate(matrices):
        array[k] = sparse.csc_matrix(M) if k == 0 else M
    return array


def stored_X():
    X = io.read_solution("x.npz").X
    return X.toarray() if isinstance(X, LowRank) else X


@pytest.mark.parametrize(
    "arguments",
    [
        "cells.mat",
        "numbered.npz",
        "folder",
        "terms.mat -U U.npy -V V.npy",
        "-P folder/P1.npy -P I -P folder/P3.npy -Q numbered.npz:Q1 -Q folder/Q2.npy -Q I"
        " -C cells.mat",
    ],
)
def test_every_way_to_give_the_terms(run, arguments):
    scipy.io.savemat("cells.mat", {"P": cell(P), "Q": cell(Q), "C": C, "p": 3})
    scipy.io.savemat("terms.mat", {"p": cell(P), "q": cell(Q)})
    np.savez("numbered.npz", **NUMBERED, C=C)
    np.save("U.npy", U), np.save("V.npy", V), Path("folder").mkdir()
    for name, M in (NUMBERED | {"C": C}).items():
        np.save(f"folder/{name}.npy", M)
    for command in ("info", "solve -o x.npz"):
        report = run(f"{command} {arguments} --json")[0]
        assert report["equation"] == "P1 X Q1' + X Q2' + P3 X = C"
    K = np.kron(P[0], Q[0].conj()) + np.kron(np.eye(5), Q[1]) + np.kron(P[2], np.eye(3))
    np.testing.assert_allclose(stored_X().ravel(), np.linalg.solve(K, C.ravel()), atol=1e-9)


@pytest.mark.parametrize("file", ["pde.mat", "pde.npz"])
def test_an_example_is_written_and_solved(run, file):
    run(f"example convection --size 20 --write {file}")
    run(f"solve {file} -o x.npz")
    assert gallery.convection(20).residual(stored_X()) <= 1e-9
    assert run("example convection --size 20 --json")[0]["status"] == "CONVERGED"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Q2": np.eye(5)}, "Q2 is 5 × 5"),
        ({"P3": np.full((5, 5), np.nan)}, "P3 "),
        ({"Q3": None}, "P has 3 terms and Q has 2"),
        ({"P2": None}, "number 2 is missing. Number the terms 1, 2, ..., with an empty matrix"),
        ({"C": None}, "There is no C"),
        ({"Q1": None, "Q2": None, "Q3": None}, "There is no Q"),
    ],
)
def test_a_fault_names_the_term_as_the_file_does(run, change, cause):
    variables = NUMBERED | {"C": C} | change
    np.savez("in.npz", **{name: M for name, M in variables.items() if M is not None})
    assert cause in run("solve in.npz", code=2)[1]


def test_gramians_beside_a_model_are_no_terms(run):
    variables = {"A": -P[2], "B": U, "P1": P[0], "Q1": P[0]}
    np.savez("in.npz", **variables)
    for name, M in variables.items():
        np.save(name, M)
    for model in ("in.npz", "."):
        assert run(f"solve {model} --json")[0]["equation"] == "A X + X A' = -B B'"
    assert "Remove P" in run("solve in.npz -P I", code=2)[1]
