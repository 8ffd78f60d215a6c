"""A small model of each kind, as the variables of a file, and its response by plain solves."""

import numpy as np
import scipy.linalg

from lowrank_sylv import io, mor

OMEGA = np.geomspace(1e-2, 30, 40)


def _model(poles, nilpotent=None, **more):
    """With these poles, and this block of E at infinity, in a basis that hides both."""
    rng = np.random.default_rng(0)
    A, E = np.diag(poles), np.eye(len(poles))
    if nilpotent is not None:
        A = scipy.linalg.block_diag(A, np.eye(len(nilpotent)))
        E = scipy.linalg.block_diag(E, nilpotent)
    n = len(A)
    S, T = np.eye(n) + rng.standard_normal((2, n, n)) / n
    B, C, D = rng.standard_normal((n, 2)), rng.standard_normal((3, n)), rng.random((3, 2))
    return {"A": S @ A @ T, "B": B, "C": C, "D": D, "E": S @ E @ T, **more}


def _second_order(n=15):
    rng = np.random.default_rng(0)
    M, K = np.diag(1 + rng.random(n)), 3 * np.eye(n) - np.eye(n, k=1) - 0.9 * np.eye(n, k=-1)
    C, Cv = rng.standard_normal((2, 3, n))
    return {"M": M, "D": M + K, "K": K, "B": rng.standard_normal((n, 2)), "C": C, "Cv": Cv}


_LEFT, _INSIDE = -np.geomspace(0.5, 20, 24), np.linspace(-0.3, 0.9, 24)
KINDS = {
    "stable": _model(_LEFT),
    "unstable": _model([2.0, 0.3, *_LEFT]),
    "integrator": _model([0.0, *_LEFT]),
    "discrete": _model(_INSIDE, dt=0.1),
    "discrete unstable": _model([1.2, *_INSIDE], dt=0.1),
    "descriptor": _model(_LEFT, np.zeros((3, 3))),
    "improper": _model(_LEFT, np.eye(2, k=1)),
    "second order": _second_order(),
}


def system(kind):
    build = mor.System.second_order if kind == "second order" else mor.System
    return build(**KINDS[kind])


def response(v, omega=OMEGA):
    points = np.exp(1j * np.array(omega) * v["dt"]) if v.get("dt") else 1j * np.array(omega)

    def at(s):
        if "K" in v:
            X = np.linalg.solve(s * s * v["M"] + s * v["D"] + v["K"], v["B"])
            return (v["C"] + s * v["Cv"]) @ X
        E = np.eye(len(v["A"])) if v.get("E") is None else v["E"]
        return v["C"] @ np.linalg.solve(s * E - v["A"], v["B"]) + v["D"]

    return np.array([at(s) for s in points])


def stored_response(path, omega=OMEGA):
    s = io.read_system(path)
    return response({name: getattr(s, name) for name in (*"ABCDE", "dt")}, omega)
