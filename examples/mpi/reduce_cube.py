"""Assemble heat flow in a cube on MPI ranks, and reduce it by balanced truncation.

Usage: mpiexec -n 2 python reduce_cube.py [-k POINTS] [PETSc's options, such as -pc_type hypre]

A wind blows through the cube. The inputs are the temperatures of two faces, and the outputs are
the mean temperatures of the cube and of its far half. No rank ever holds more than its own rows.
"""

import sys

import numpy as np
from petsc4py import PETSc

from lowrank_sylv import mor
from lowrank_sylv.bindings import petsc

PETSc.Options().insertString(" ".join(sys.argv[1:]))
k = PETSc.Options().getInt("k", 24)
h, wind = 1 / (k + 1), (4.0, 1.0, 0.0)

A = PETSc.Mat().createAIJ(k**3, nnz=(7, 6))
rows = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
position = np.unravel_index(rows, (k, k, k))

# One line of the 7-point stencil for each row. PETSc skips a negative column.
columns, values = [rows], [-6 / h**2]
for index, stride, speed in zip(position, (k * k, k, 1), wind, strict=True):
    for step in (-1, 1):
        is_inside = (index + step >= 0) & (index + step < k)
        columns.append(np.where(is_inside, rows + step * stride, -1))
        values.append(1 / h**2 - step * speed / (2 * h))
A.setValuesRCV(rows[:, None], np.column_stack(columns), np.tile(values, (len(rows), 1)))
A.assemble()

B = np.column_stack([values[1] * (position[0] == 0), values[3] * (position[1] == 0)])
C = np.vstack([np.ones(len(rows)), 2.0 * (position[0] >= k // 2)]) / k**3

system = petsc.system(A, B, C)
reduction = mor.balanced_truncation(system, tol=1e-4)

# Every rank has the whole reduced system. The full one's response takes all of them.
omega = [0.0, 30.0]
gap = system.frequency_response(omega) - reduction.system.frequency_response(omega)
values = system.hankel_singular_values()

say = PETSc.Sys.Print  # on the first rank alone
say(f"Ranks: {A.comm.size}, of which the first has {len(rows)} rows")
say(f"Reduced from order {system.order} to {reduction.system.order}")
say("Hankel singular values:", *(f"{value:.2e}" for value in values[:4]))
say(f"Error bound: {reduction.error_bound:.1e}")
say(f"Largest error at two frequencies: {np.linalg.norm(gap, 2, axis=(1, 2)).max():.1e}")
