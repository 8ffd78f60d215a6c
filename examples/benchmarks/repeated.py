"""What a prepared solver saves, and what a small call costs. Run it on an idle machine."""

import time
import timeit
from statistics import median

import numpy as np
import scipy.linalg

import lowrank_sylv as ls

REPEATS = 5
rng = np.random.default_rng(0)


def random(n: int, size: float, shift: float = 0.0) -> np.ndarray:
    return size * rng.standard_normal((n, n)) / np.sqrt(n) + shift * np.eye(n)


def seconds(call, *arguments, **options) -> float:
    start = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - start


def again(name: str, equation, method, C, rtol: float, repeats: int = REPEATS) -> None:
    """A fresh solve for C, beside one that follows a solve for the equation's own C."""

    def fresh() -> None:
        with ls.prepare(equation, method) as solver:
            solver.solve(C, rtol=rtol)

    runs = []
    for _ in range(repeats):
        with ls.prepare(equation, method) as solver:
            solver.solve(equation.C, rtol=rtol)
            later = [seconds(solver.solve, C, rtol=rtol, adjoint=flag) for flag in (False, True)]
        runs.append([seconds(fresh), *later])
    first, second, adjoint = map(median, zip(*runs, strict=True))
    print(f"| {name} | {first:.2f} | {second / first:.0%} | {adjoint / first:.0%} |", flush=True)


def small_call(n: int = 8) -> None:
    A, B = random(n, 1.0, -2.0), rng.standard_normal((n, 2))
    equation = ls.Lyapunov(A, C := -B @ B.T)
    calls = {
        "scipy.linalg.solve_continuous_lyapunov": lambda: scipy.linalg.solve_continuous_lyapunov(
            A, C
        ),
        "ls.solve(equation)": lambda: ls.solve(equation),
        "ls.solve(ls.Lyapunov(A, C))": lambda: ls.solve(ls.Lyapunov(A, C)),
    }
    runs = [[timeit.timeit(call, number=100) * 1e4 for call in calls.values()] for _ in range(30)]
    times = np.median(runs, axis=0)
    print(f"\n| Call, n = {n} | Microseconds | Against the first |\n|---|--:|--:|")
    for name, microseconds in zip(calls, times, strict=True):
        print(f"| `{name}` | {microseconds:.0f} | {microseconds / times[0]:.1f} |")


def main() -> None:
    print("| Equation | Fresh, seconds | Second solve | Adjoint solve |\n|---|--:|--:|--:|")
    C, G = rng.standard_normal((2, 700, 500))
    for size in (0.5, 1.0):
        N, M = random(700, size), random(500, size)
        dense = ls.Sylvester(random(700, 1.0, -2.0), random(500, 1.0, -2.0), C, N=N, M=M)
        name = f"Dense 700 × 500 with an N term, ρ = {ls.spectral_radius(dense):.2f}"
        again(name, dense, "auto", G, 1e-9)
    heat = ls.gallery.heat_3d(30)
    C = ls.LowRank(-(B := rng.standard_normal(heat.C.V.shape)), B)
    again("Heat 30³, by ADI with factorizations", heat, ls.ADI(linear_solver="direct"), C, 1e-8, 1)
    again("Heat 30³, by default", heat, "auto", C, 1e-8)
    small_call()


if __name__ == "__main__":
    main()
