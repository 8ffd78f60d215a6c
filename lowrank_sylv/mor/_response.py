"""The response of a system, in frequency and in time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..linalg.arrays import Array
from ..linalg.checks import as_array, describe, require_number, require_shape
from ..shifted.pencil import Pencil
from ..shifted.solver import SingularShift
from ._integrator import Integrator
from ._matrices import Matrices, coupling
from ._stability import require_regular_mass


def frequency_response(s: Matrices, omega: Any) -> Array:
    if coupling(s):
        raise InputError(
            "A system with N terms has no frequency response. Use simulate, or build its linear "
            "part, System(A, B, C, D=D, E=E)."
        )
    omega = _real_vector("omega", omega)
    G = np.empty((len(omega), *s.D.shape), complex)
    with Pencil(s.A, s.E) as pencil:
        for i, w in enumerate(omega):
            try:
                G[i] = s.D - s.C @ pencil.solver.solve(-1j * w, s.B)
            except SingularShift as error:
                raise InputError(
                    f"The system has a pole at omega = {w:g}. Leave it out."
                ) from error
            pencil.solver.keep_recent(0)
    return G


def simulate(s: Matrices, u: Any, t: Any, x0: Any, rtol: float) -> Array:
    m = s.B.shape[1]
    if len(s.N) > m:
        raise InputError(
            f"N has {len(s.N)} terms, but there are only {m} inputs to multiply them. Give B a "
            "column, which may be zero, for each. Noise is not simulated."
        )
    require_number("rtol", rtol, 1e-12, 0.1)
    t = _real_vector("t", t)
    if not len(t) or (np.diff(t) <= 0).any():
        raise InputError("t must hold at least one time, in increasing order.")
    x = np.zeros((s.order, 1)) if x0 is None else as_array("x0", x0)
    require_shape("x0", x, (s.order, 1), "A")
    require_regular_mass(s.E)
    signal = _from_function(u, m) if callable(u) else _from_samples(u, t, m)
    states = Integrator(s, signal, rtol).states(x[:, 0], t)
    return np.array([s.C @ x + s.D @ signal(time) for time, x in zip(t, states, strict=True)])


def _real_vector(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if min(array.shape) > 1 or array.dtype.kind == "c":
        raise InputError(f"{name} must be a vector of real numbers.")
    return array.ravel()


def _from_function(u: Callable[[float], Any], m: int) -> Callable[[float], Array]:
    def signal(time: float) -> Array:
        values = as_array(f"u({time:g})", u(time)).flatten()
        if len(values) != m:
            raise InputError(f"u({time:g}) has {len(values)} entries, but B has {m} columns.")
        return values

    return signal


def _from_samples(u: Any, t: Array, m: int) -> Callable[[float], Array]:
    samples = as_array("u", u)
    if samples.shape != (len(t), m):
        raise InputError(
            f"u is {describe(samples.shape)}, but must be {len(t)} × {m}, a row for each time and "
            "a column for each input, or else a function of time."
        )
    slopes = np.vstack([np.diff(samples, axis=0) / np.diff(t)[:, None], np.zeros(m)])

    def signal(time: float) -> Array:
        i = np.searchsorted(t, time, "right") - 1
        return np.asarray(samples[i] + (time - t[i]) * slopes[i])

    return signal
