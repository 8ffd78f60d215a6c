"""The lists of terms discretize the PDEs that their docstrings give."""

import numpy as np
import pytest

from lowrank_sylv import InputError, gallery

from ..reference import full, kronecker_solve, terms

SHAPES = {
    "convection": (5000, 5000),
    "mixed_derivatives": (5000, 5000),
    "optimal_control": (2500, 400),
    "space_time": (5000, 1000),
    "variable_diffusion": (10_000, 10_000),
    "vortex": (4096, 4096),
}


def left_side(equation, X):
    return sum(P @ X @ Q.T for P, Q in terms(equation))


@pytest.mark.parametrize("name", SHAPES)
def test_sizes_and_forms(name):
    build = getattr(gallery, name)
    assert build().shape == SHAPES[name]
    np.testing.assert_allclose(build(5, dense=True).C, full(build(5).C))
    with pytest.raises(InputError, match="must be an integer"):
        build(0)


@pytest.mark.parametrize(
    "name", ["convection", "mixed_derivatives", "variable_diffusion", "vortex"]
)
def test_the_operator_on_a_smooth_function(name):
    n = 400
    grid = np.arange(1, n + 1) / (n + 1)
    x, y = np.meshgrid(*[2 * grid - 1 if name == "vortex" else grid] * 2, indexing="ij")
    u = np.exp(x + 2 * y)  # its derivatives are u and 2 u
    k = sum((10 * x * y) ** j / c for j, c in enumerate([1, 1, 2, 6]))
    slope = 10 + 100 * x * y + 500 * (x * y) ** 2  # of k in x y
    factor = {
        "convection": -5e-3 + y * (1 - (2 * x + 1) ** 2) - 4 * (2 * x + 1) * (1 - y * y),
        "vortex": -5e-3 + 2 * y * (1 - x * x) - 4 * x * (1 - y * y),
        "mixed_derivatives": -(8 + 2 * x + 6 * y + 4 * x * y),
        "variable_diffusion": -(5 * k + slope * (y + 2 * x)) / (n + 1) ** 2,
    }[name]
    error = (left_side(getattr(gallery, name)(n), u) - factor * u)[1:-1, 1:-1]
    assert abs(error).max() < 1e-3 * abs(factor * u).max()


def test_variable_diffusion_takes_its_boundary_values():
    X, x = kronecker_solve(gallery.variable_diffusion(30)), np.arange(1, 31) / 31
    assert 0 < X.min() < X.max() < 1
    assert abs(X[0] - np.exp(-10 * x))[3:].max() < 0.1


def test_space_time_is_the_implicit_euler_method():
    n, steps = 12, 7
    (M, _), (K, _), (K2, _), (R, _) = terms(equation := gallery.space_time(n, steps=steps))
    u = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    for j, column in enumerate(kronecker_solve(equation).T):
        t = (j + 1) / steps
        step = steps * M + K + (1 + np.sin(6 * t)) * K2 + t * R
        u = np.linalg.solve(full(step), steps * M @ u + 1 / (n + 1))
        np.testing.assert_allclose(column, u)


def test_optimal_control_minimizes_its_cost():
    k, steps = 4, 5
    (observed, _), (K, _), _ = terms(equation := gallery.optimal_control(k, steps=steps))
    euler = steps * (np.eye(steps) - np.eye(steps, k=-1))
    response = np.linalg.inv(np.kron(full(K), np.eye(steps)) + np.kron(np.eye(k * k), euler))
    seen, target = np.kron(full(observed), np.eye(steps)) @ response, full(equation.C)[:, :steps]
    u = np.linalg.solve(seen.T @ seen + 1e-4 * np.eye(len(seen)), seen.T @ target.ravel())
    X = kronecker_solve(equation)
    np.testing.assert_allclose(X[:, :steps].ravel(), response @ u, atol=1e-9)
    np.testing.assert_allclose(X[:, steps:].ravel(), 1e-4 * u, atol=1e-9)
