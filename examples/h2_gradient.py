"""The gradient of an H2 norm in every entry of A, from one solve and one adjoint solve.

The squared norm is J = ⟨Cᵀ C, X⟩, where 𝒜(X) = A X + X Aᵀ + N X Nᵀ = −B Bᵀ. A change dA changes X
by dX with 𝒜(dX) = −(dA X + X dAᵀ). So with 𝒜*(Y) = Cᵀ C, dJ = ⟨Y, 𝒜(dX)⟩ = −2 ⟨Y X, dA⟩.
"""

import numpy as np
import scipy.sparse as sp

import lowrank_sylv as ls

# Heat is carried along a rod, fed near one end and measured near the other.
n = 1000
x = np.linspace(0, 1, n)
transport = sp.diags_array([1.01, -2.0, 0.99], offsets=[-1, 0, 1], shape=(n, n)) * (n**2 / 100)
N = sp.diags_array(0.3 * x)
B, C = np.exp(-(((x - 0.2) / 0.05) ** 2)), np.exp(-(((x - 0.8) / 0.05) ** 2)) / n


def gramian_equation(cooling):
    return ls.Lyapunov(transport - sp.diags_array(cooling), ls.LowRank(-B, B), N=[N])


def squared_norm(cooling):
    return C @ ls.solve(gramian_equation(cooling), rtol=1e-10).X @ C


cooling = 1 + x
with ls.prepare(equation := gramian_equation(cooling)) as solver:
    X = solver.solve(equation.C, rtol=1e-10).X
    Y = solver.solve(ls.LowRank(C, C), adjoint=True, rtol=1e-10).X

product = Y @ X  # a LowRank, of which only the diagonal is needed
gradient = 2 * np.einsum("ij,ij->i", product.U @ product.core, product.V)

direction, h = np.cos(3 * x), 1e-3
difference = (squared_norm(cooling + h * direction) - squared_norm(cooling - h * direction)) / (
    2 * h
)
print(f"From the adjoint: {gradient @ direction:.7e}\nBy differences:   {difference:.7e}")
if not np.isclose(gradient @ direction, difference, rtol=1e-4, atol=0):
    raise SystemExit("The two disagree.")
