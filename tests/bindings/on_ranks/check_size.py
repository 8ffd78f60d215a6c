"""What a rank holds and sends does not grow with n."""

import pickle
import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import lowrank_sylv as ls
from lowrank_sylv import mor
from lowrank_sylv.bindings import petsc

from . import models
from .models import COMM, spread

pytestmark = models.several_ranks


class Counting(MPI.Intracomm):
    """The collectives and the bytes that this rank sends and gets. A halo's are counted apart."""

    calls = size = halo = 0

    def _count(self, *values):
        self.calls, self.size = self.calls + 1, self.size + len(pickle.dumps(values))
        return values[-1]

    def reduce(self, value, *arguments):
        return super().reduce(self._count(value), *arguments)

    def bcast(self, value):
        return self._count(super().bcast(value))

    def send(self, value, rank):
        return super().send(self._count(value), rank)

    def alltoall(self, values):
        return super().alltoall(self._count(values))

    def Isend(self, rows, rank):
        self.halo += rows.nbytes
        return super().Isend(rows, rank)


def rod(n, terms):
    """Its spectrum does not change with n, so neither does the course of a solve."""
    B = np.cos(np.outer(np.arange(n), [0.3, 2.0])) + models.block(n, 2)
    return sp.csr_array(models.line(n, 1, -2.5, 1)), B, [models.coupling(n, 0.3)] * terms


def traffic(n, method, monkeypatch):
    """For each step, by the columns held before and after it, and for all of the solve."""
    A, B, N = rod(n, terms=method == "adaptive")
    equation = spread(ls.Lyapunov(A, models.gram(B), N=N))
    with monkeypatch.context() as patch:
        patch.setattr(equation.A.space, "comm", comm := Counting(equation.A.space.comm))
        marks, columns = [], []

        def mark(progress=None):
            marks.append((comm.calls, comm.size, comm.halo))
            columns.append(progress and progress.rank)

        ls.solve(equation, method, rtol=1e-7, callback=mark)
        mark()
    steps = zip(pairwise(columns[:-1]), np.diff(marks, axis=0), strict=False)
    return dict(steps) | {"all": np.array(marks[-1])}


@pytest.mark.parametrize("method", ["adi", "lrck", "adaptive"])
def test_traffic_does_not_grow_with_n(method, monkeypatch):
    small, large = (traffic(n, method, monkeypatch) for n in (2_000, 32_000))
    alike = small.keys() & large.keys()
    assert len(alike) > 1
    for step in alike:
        assert small[step][0] and (large[step] <= 1.25 * small[step]).all(), (small, large)


@pytest.mark.parametrize("method", ["adi", "lrck", "adaptive", "reduce"])
def test_a_rank_with_no_rows_never_holds_a_whole_column(method):
    n = 150_000
    A, B, N = rod(n, terms=method == "adaptive")
    B = B[:, :1]
    rows = models.own(n, empty=0)
    A, *N = (models.mat(P, empty=0) for P in (A, *N))
    tracemalloc.start()
    try:
        if method == "reduce":
            system = petsc.system(A, B[rows], B[rows].T, rtol=1e-3, linear_solver="multigrid")
            assert mor.balanced_truncation(system, 1).system.order == 1
        else:
            equation = petsc.lyapunov(A, (-B[rows], B[rows]), N=N)
            assert ls.solve(equation, method, rtol=1e-2).converged
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * n if COMM.rank == 0 else peak > 8 * n
