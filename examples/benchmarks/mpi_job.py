"""One solve on the ranks of an MPI job, for mpi.py. It prints its measurements as JSON.

Usage: mpiexec -n 2 python mpi_job.py heat|bilinear POINTS METHOD [LINEAR_SOLVER]
"""

import json
import pickle
import re
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import block_diag

import lowrank_sylv as ls
from lowrank_sylv.bindings import petsc

WORLD = MPI.COMM_WORLD
RTOL = {"heat": 1e-8, "bilinear": 1e-6}
METHODS = {"adi": ls.ADI, "adaptive": ls.Adaptive}
PIECE = 4096  # rows that are worked on at once, so that this script sets no peak of its own


class Counting(MPI.Intracomm):
    """The binding's traffic, and the CPU time spent in it.

    A collective is a reduction and the broadcast of its result. Its bytes are those of the result.
    """

    collectives = bytes = exchanges = halo = waiting = 0

    def reduce(self, *arguments):
        return self._waited(super().reduce, *arguments)

    def bcast(self, value):
        result = self._waited(super().bcast, value)
        self.collectives += 1
        self.bytes += len(pickle.dumps(result))
        return result

    def Isend(self, rows, rank):
        self.exchanges += 1
        self.halo += rows.nbytes
        return super().Isend(rows, rank)

    def _waited(self, call, *arguments):
        start = time.process_time()
        result = call(*arguments)
        self.waiting += time.process_time() - start
        return result


def cube(k: int, bilinear: bool):
    """A, the Nᵢ and this rank's rows of B. Without Nᵢ, this is `gallery.heat_3d`.

    With them, two adjacent faces have Robin conditions, whose coefficients are the inputs.
    """
    A, h = PETSc.Mat().createAIJ(k**3, nnz=(7, 1)), 1 / (k + 1)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    own = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    for rows in np.split(own, range(PIECE, len(own), PIECE)):
        columns = [rows]
        for index, stride in zip(np.unravel_index(rows, (k, k, k)), (k * k, k, 1), strict=True):
            columns.append(np.where(index > 0, rows - stride, -1))
            columns.append(np.where(index < k - 1, rows + stride, -1))
        values = np.tile([-6.0, 1, 1, 1, 1, 1, 1], (len(rows), 1)) / h**2
        A.setValuesRCV(rows[:, None], np.column_stack(columns), values)
    A.assemble()
    faces = np.column_stack(np.unravel_index(own, (k, k, k))) == 0
    if not bilinear:
        return A, [], faces / h**2
    N = [PETSc.Mat().createAIJ(k**3, nnz=(1, 0)) for _ in range(2)]
    for Ni, face in zip(N, faces.T, strict=False):
        rows = own[face, None]
        Ni.setValuesRCV(rows, rows, np.full(rows.shape, -0.5 / h))
        Ni.assemble()
    return A, N, faces[:, :2] * 0.5 / h


def product(A, U):
    image, (x, y) = np.empty_like(U), A.createVecs()
    for j in range(U.shape[1]):
        x.array[:] = U[:, j]
        A.mult(x, y)
        image[:, j] = y.array_r.real
    return image


def triangle(blocks):
    R = np.empty((0, sum(block.shape[1] for block in blocks)))
    for start in range(0, len(blocks[0]), PIECE):
        piece = np.hstack([block[start : start + PIECE] for block in blocks])
        R = np.linalg.qr(np.vstack([R, piece]), mode="r")
    return np.linalg.qr(np.vstack(WORLD.allgather(R)), mode="r")


def true_residual(A, N, B, X) -> float:
    """By PETSc's products and NumPy's QR, with no code of the library."""
    if not np.array_equal(X.U, X.V):
        raise ValueError("The two factors of a Gramian differ.")
    R = triangle([B, X.U, *(product(P, X.U) for P in (A, *N))])
    m = B.shape[1]
    core = block_diag(np.eye(m), np.kron([[0, 1], [1, 0]], X.core), *[X.core] * len(N))
    return float(np.linalg.norm(R @ core @ R.T) / np.linalg.norm(R[:, :m] @ R[:, :m].T))


def resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(model: str, k: str, method: str, linear_solver: str | None = None) -> dict:
    imports = resident("VmRSS")
    PETSc.Log.begin()
    A, N, B = cube(int(k), model == "bilinear")
    if linear_solver and method in METHODS:
        method = METHODS[method](linear_solver=linear_solver)
    stage, columns = PETSc.Log.Stage("solve"), []
    WORLD.barrier()
    with stage:
        start, cpu = time.perf_counter(), time.process_time()
        equation = petsc.lyapunov(A, (B, B, -np.eye(B.shape[1])), N=N)
        comm = equation.A.space.comm = Counting(equation.A.space.comm)
        solution = ls.solve(
            equation, method, rtol=RTOL[model], callback=lambda step: columns.append(step.rank)
        )
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resident("VmHWM") - imports
    events = [PETSc.Log.Event(name).getPerfInfo(stage.id) for name in ("KSPSolve", "PCSetUp")]
    return {
        "method": solution.method.name,
        "steps": len(columns),
        "columns": max(columns),
        "rank": solution.X.rank,
        "residual": true_residual(A, N, B, solution.X),
        "seconds": seconds,
        "busy": WORLD.allgather(cpu - comm.waiting),
        "peak": WORLD.allgather(peak),
        "traffic": [
            *(comm.collectives, comm.bytes / 1e3, comm.exchanges, comm.halo / 1e3),
            *(sum(event[kind] for event in events) for kind in ("numReductions", "numMessages")),
        ],
    }


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(measure(*sys.argv[1:])))
