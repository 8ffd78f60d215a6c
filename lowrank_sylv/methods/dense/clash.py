"""Why L is singular, in words."""

import numpy as np

from ...linalg.arrays import scaled
from ...problem.problem import Problem

SINGULAR_PENCIL = (
    "A and E, or B and F, share a null vector, so A X Fᴴ + E X Bᴴ is singular. If the N terms make "
    'up for that, try method="kronecker".'
)


def quotient(a: complex, b: complex) -> complex:
    return complex(a / b) if abs(b) > 1e-12 else complex(np.inf)


def describe_clash(problem: Problem, left: complex, right: complex) -> str:
    """Why L is singular, in terms of the user's eigenvalues."""

    def show(z: complex) -> str:
        z = scaled(z, problem.exponent_eigenvalues) if np.isfinite(z) else z
        if problem.discrete:
            z = quotient(2 + z, 2 - z) if np.isfinite(z) else -1
        real, imag = (x if abs(x) >= 1e-13 * abs(z) else 0.0 for x in (z.real, z.imag))
        return f"{complex(real + 0.0, imag):.6g}" if imag else f"{real + 0.0:.6g}"

    rule = "λ conj(μ) = 1" if problem.discrete else "λ + conj(μ) = 0"
    owners = ["A" if problem.left.E is None or problem.discrete else "(A, E)"] * 2
    if problem.right is not problem.left:
        owners[1] = "B" if problem.right.E is None else "(B, F)"
    cause = "" if np.isfinite(left) else " An infinite one means a singular mass matrix."
    return (
        f"The equation is singular: the eigenvalues λ = {show(left)} of {owners[0]} and "
        f"μ = {show(right)} of {owners[1]} clash, as {rule} to working precision.{cause} Check the "
        "signs, or remove that mode from the model."
    )
