"""The rows in three dimensions, where a sparse factorization fills in."""

from functools import partial

import peers
import scipy.sparse as sp
import solids
from rows import Row, ours

import lowrank_sylv as ls
from lowrank_sylv import gallery, mor


def cube_gramian(**options) -> ls.Lyapunov:
    return solids.gramian(solids.composite_cube(**options))


def pymor_adi(equation: ls.Lyapunov, rtol: float) -> ls.LowRank:
    """The peer wants a mass matrix."""
    identity = sp.eye_array(equation.shape[0])
    return peers.pymor_adi(ls.Lyapunov(equation.A, equation.C, E=identity), rtol)


def truncation(system: mor.System, rtol: float) -> None:
    """Of a fresh system, as one keeps its Gramians. There is no X to judge."""
    fresh = mor.System(system.A, system.B, system.C, E=system.E, rtol=rtol)
    reduction = mor.balanced_truncation(fresh, order=30)
    if reduction.error_bound is None:
        raise RuntimeError("The truncation has no error bound.")


adi, direct = {"adi": ours("adi")}, {"adi, direct": ours(ls.ADI(linear_solver="direct"))}

ROWS = {
    "heat-30": Row(partial(gallery.heat_3d, 30), 1e-8, adi | direct | {"pyMOR": pymor_adi}),
    "heat-40": Row(partial(gallery.heat_3d, 40), 1e-8, adi),
    "heat-100": Row(partial(gallery.heat_3d, 100), 1e-8),
    "composite-cube": Row(cube_gramian, 1e-8),
    "convection-3d": Row(solids.convection_3d, 1e-6, adi),
    # N terms on whole faces make the rank high: over 400 here, and more on a finer mesh.
    "bilinear-cube": Row(partial(cube_gramian, k=24, bilinear=True), 1e-6),
    "truncated-cube": Row(solids.composite_cube, 1e-8, first=("balanced truncation", truncation)),
}
