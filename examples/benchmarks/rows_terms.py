"""The rows whose equation is a list of terms, in orders that give no hint of a good L."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from rows import Row

import lowrank_sylv as ls
from lowrank_sylv import gallery

RTOL, ORDERS = 1e-6, 5


def shuffled(build: Callable, seed: int) -> ls.MultiTerm:
    listed = build()
    order = np.random.default_rng(seed).permutation(len(listed.terms))
    return ls.MultiTerm([listed.terms[i] for i in order], listed.C)


def as_sylvester(build: Callable, seed: int) -> ls.Sylvester:
    """With whichever two terms come first as its L."""
    listed = shuffled(build, seed)
    (A, E, *N), (F, B, *M) = (
        [sp.eye_array(n) if P is None else P for P in factors]
        for factors, n in zip(zip(*listed.terms, strict=True), listed.shape, strict=True)
    )
    return ls.Sylvester(A, B, listed.C, E=E, F=F, N=N, M=M)


def name(build: Callable) -> str:
    return build.__name__.replace("_", "-")


ROWS = {
    f"{name(build)}-{form}-{seed}": Row(partial(written, build, seed), RTOL)
    for build in (gallery.variable_diffusion, gallery.convection, gallery.vortex)
    for form, written in (("multiterm", shuffled), ("sylvester", as_sylvester))
    for seed in range(ORDERS)
} | {
    name(build): Row(partial(shuffled, build, 0), RTOL)
    for build in (gallery.mixed_derivatives, gallery.space_time, gallery.optimal_control)
}
