"""Small models that every rank holds whole, as the judge, and their spread copies."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import lowrank_sylv as ls
from lowrank_sylv import mor
from lowrank_sylv.bindings import petsc
from tests.reference import full

COMM = MPI.COMM_WORLD
IS_LAST = COMM.rank == COMM.size - 1
several_ranks = pytest.mark.skipif(COMM.size == 1, reason="it takes two ranks")


def own(n, empty=None):
    """This rank's rows. The shares are uneven, and the rank `empty` has none."""
    weights = np.array([(r + 2) * (r != empty or COMM.size == 1) for r in range(COMM.size)])
    ends = np.append(0, n * np.cumsum(weights) // weights.sum())
    return slice(*ends[COMM.rank : COMM.rank + 2])


def mat(A, empty=None, comm=COMM):
    """A complex A needs a complex PETSc."""
    if A is None:
        return None
    n = A.shape[0]
    rows = sp.csr_array(A)[own(n, empty) if comm is COMM else slice(n)]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([(rows.shape[0], n)] * 2, csr=csr, comm=comm)


def factors(C, empty=None):
    U = C.U[own(len(C.U), empty)]
    return U, U if C.V is C.U else C.V[own(len(C.V), empty)], C.core


def spread(equation, empty=None):
    def one(P):
        return mat(P, empty)

    C = factors(equation.C, empty)
    if isinstance(equation, ls.MultiTerm):
        return petsc.multiterm([(one(P), one(Q)) for P, Q in equation.terms], C)
    A, E, N = one(equation.A), one(equation.E), list(map(one, equation.N))
    if isinstance(equation, ls.Lyapunov):
        return petsc.lyapunov(A, C, N=N, E=E)
    B, F, M = one(equation.B), one(equation.F), list(map(one, equation.M))
    return petsc.sylvester(A, B, C, N=N, M=M, E=E, F=F)


def spread_system(s, empty=None, **options):
    rows, (A, E, *N) = own(s.order, empty), (mat(P, empty) for P in (s.A, s.E, *s.N))
    return petsc.system(A, s.B[rows], s.C[:, rows], N=N, D=s.D, E=E, **options)


def whole(X):
    if isinstance(X, np.ndarray):
        return np.vstack(COMM.allgather(X))
    return ls.LowRank(whole(X.U), whole(X.V), X.core)


def assert_same_on_all(*values):
    for theirs in COMM.allgather(values):
        np.testing.assert_equal(theirs, values)


def distance(X, Y):
    return np.linalg.norm(full(X) - full(Y)) / np.linalg.norm(full(Y))


@contextmanager
def options(**values):
    database = PETSc.Options()
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


def line(k, below, on, above):
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(k, k), dtype=float)


def flow(*sides, wind=0.0):
    """Diffusion on a grid. From a wind of 1 on, its eigenvalues are complex."""
    A = sp.csr_array((1, 1))
    for i, k in enumerate(sides):
        A = sp.kronsum(A, line(k, 1 + wind / (1 + i), -2, 1 - wind / (1 + i)))
    return sp.csr_array(A * (sides[0] + 1) ** 2)


def mass(n):
    return sp.csr_array(line(n, 1, 4, 1) + sp.diags_array(np.linspace(0, 3, n))) / 6


def coupling(n, size):
    """Of full rank, and not symmetric."""
    return sp.csr_array(sp.diags_array(np.linspace(0.2, 1, n)) @ line(n, 0.3, 1, -0.2)) * size


def block(n, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((n, columns))


def gram(B):
    return ls.LowRank(B, B, -np.eye(B.shape[1]))


@cache
def equation(name):
    A, B, (n, m) = flow(16, 15, wind=3.0), flow(11, 10, wind=0.5), (240, 110)
    C, G = gram(block(n, 2)), ls.LowRank(block(n, 2), block(m, 2, 1))
    T, corner = flow(n) / n**2 - sp.eye_array(n), sp.coo_array(([0.5], ([3], [n - 2])), (n, n))
    return {
        "heat": lambda: ls.Lyapunov(flow(7, 6, 6), gram(block(252, 3))),
        "mass": lambda: ls.Lyapunov(flow(16, 15), ls.LowRank(-C.U, C.U), E=mass(n)),
        "wind": lambda: ls.Lyapunov(A, C, E=mass(n)),
        "complex": lambda: ls.Lyapunov(A, ls.LowRank(C.U + 1j * block(n, 2, 1), block(n, 2, 2))),
        "sylvester": lambda: ls.Sylvester(A, B, G, E=mass(n), F=mass(m)),
        "scaled": lambda: ls.Sylvester(A * 1e-90, B * 1e30, G, F=mass(m) * 1e120),
        "bilinear": lambda: ls.Lyapunov(A, C, N=[coupling(n, 4)], E=mass(n)),
        "coupled": lambda: ls.Sylvester(A, B, G, N=[coupling(n, 4)], M=[coupling(m, 4).T]),
        "commuting": lambda: ls.Lyapunov(T, C, N=[line(n, 0.2, 0, -0.2), corner]),
        "terms": lambda: ls.MultiTerm(
            [(coupling(n, 9), coupling(m, 9)), (None, B), (A, mass(m))], G
        ),
        "symmetric terms": lambda: ls.MultiTerm([(mass(n), mass(n)), (A, None), (None, A)], C),
        "two terms": lambda: ls.MultiTerm([(mass(n), B), (A, None)], G),
        "tiny": lambda: ls.Lyapunov(flow(2, wind=2.0), gram(block(2, 1)), N=[coupling(2, 1)]),
    }[name]()


def system(name):
    n = 525  # large enough for the serial code to take its low-rank path too
    B, C, D = block(n, 2), block(n, 3, 1).T, np.ones((3, 2))
    if name == "heat":
        return mor.System(flow(25, 21), B, C, D=D)
    if name == "wind":
        return mor.System(flow(25, 21, wind=2.0), B, C, E=mass(n))
    if name == "far":  # the Gramians hardly overlap, so the units are changed
        return mor.System(flow(n, wind=0.1) - 3e3 * sp.eye_array(n), np.eye(n)[-1], np.eye(n)[-150])
    return mor.System(flow(25, 21, wind=0.5), B[:, :1], C[:1], N=[coupling(n, 2)], E=mass(n))
