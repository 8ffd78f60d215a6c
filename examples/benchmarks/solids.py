"""Models in three dimensions. `composite_cube` needs scikit-fem."""

import numpy as np
import scipy.sparse as sp

import lowrank_sylv as ls
from lowrank_sylv import mor


def _diag(values):
    return sp.diags_array(values, format="csr")


def _stencil(k: int, *values: float):
    return sp.diags_array(list(map(float, values)), offsets=[-1, 0, 1], shape=(k, k), format="csr")


def _kron(P, Q, R):
    return sp.kron(sp.kron(P, Q), R, format="csr")


def convection_3d(k: int = 50, viscosity: float = 0.005) -> ls.Sylvester:
    """Two convection-diffusion operators, after Palitta, Schweitzer and Simoncini."""
    x, I = np.linspace(0, 1, k), sp.eye_array(k)
    T = viscosity * (k - 1) ** 2 * _stencil(k, 1, -2, 1)
    D = (k - 1) / 2 * _stencil(k, 1, 0, -1)
    diffusion = _kron(T, I, I) + _kron(I, T, I) + _kron(I, I, T)
    A = (
        _kron(_diag(np.exp(x * x - 1)) @ D.T, I, I)
        + _kron(I, (_diag(x * np.cos(x)) @ D).T, I)
        + _kron(I, I, _diag(x * np.sin(x)) @ D)
    )
    B = _kron(_diag(np.exp(x)) @ D.T, I, I) + _kron(_diag(x), _diag(x), _diag(1 - x * x) @ D)
    C = np.random.default_rng(0).standard_normal((2, k**3, 1)) / k**1.5
    return ls.Sylvester(diffusion + A, (diffusion + B).T, ls.LowRank(*C))


def _composite_parts(k: int):
    """The stiffness and mass matrices, and the mass matrices of three adjacent faces."""
    from skfem import Basis, BilinearForm, ElementTetP1, FacetBasis, MeshTet
    from skfem.helpers import dot, grad

    @BilinearForm
    def stiffness(u, v, w):
        insert = (w.x[0] > 0.5) & (w.x[2] < 0.4)
        return np.where(insert, 100, 1) * dot(grad(u), grad(v))

    mass = BilinearForm(lambda u, v, w: u * v)
    mesh, element = MeshTet.init_tensor(*[np.linspace(0, 1, k) ** 1.3] * 3), ElementTetP1()
    faces = (mesh.facets_satisfying(lambda x, i=i: x[i] == 0) for i in range(3))
    surfaces = [mass.assemble(FacetBasis(mesh, element, facets=face)) for face in faces]
    basis = Basis(mesh, element, intorder=2)
    return stiffness.assemble(basis), mass.assemble(basis), surfaces


def composite_cube(k: int = 36, *, bilinear: bool = False) -> mor.System:
    """Heat flow in a cube of two materials, by linear tetrahedra on a graded mesh.

    Three faces are cooled. The inputs are the coolants' temperatures or, if `bilinear`, their
    flow rates. The outputs are the faces' mean temperatures.
    """
    K, E, surfaces = _composite_parts(k)
    B = np.column_stack([R @ np.ones(k**3) for R in surfaces])
    N = [-0.2 * R for R in surfaces] if bilinear else []  # ρ grows as the mesh is refined
    return mor.System(-(K + 5 * sum(surfaces)), B, B.T, E=E, N=N)


def gramian(system: mor.System) -> ls.Lyapunov:
    return ls.Lyapunov(system.A, ls.LowRank(-system.B, system.B), N=system.N, E=system.E)
