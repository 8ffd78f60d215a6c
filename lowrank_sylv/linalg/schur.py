"""The Schur decomposition, called so that two can run at once.

SciPy's own wrapper holds the interpreter lock. The same LAPACK routine, reached through the
pointer that ``scipy.linalg.cython_lapack`` exports, does not.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack, lapack

from .arrays import Array

UNLOCKED = 100  # the order from which a decomposition is long enough to run beside another
_NOT_CONVERGED = "The QR algorithm did not converge to a Schur form."


def schur(A: Array) -> tuple[Array, Array]:
    """T and Z with A = Z T Zᴴ. For a real A both are real, and T may have 2 × 2 blocks."""
    n, is_complex = len(A), A.dtype.kind == "c"
    gees = _routine("zgees" if is_complex else "dgees") if n >= UNLOCKED else None
    if gees is None:
        routine = lapack.zgees if is_complex else lapack.dgees
        T, *_, Z, _, info = routine(lambda *_: None, A, lwork=64 * n)  # room for blocked code
        if info:
            raise np.linalg.LinAlgError(_NOT_CONVERGED)
        return T, Z
    T, Z = np.array(A, order="F"), np.empty((n, n), A.dtype, order="F")
    values, real_work = np.empty(n, A.dtype), np.empty(n)

    def call(work: Array, length: int) -> None:
        order, count, size, info = np.array([[n], [0], [length], [0]], np.intc)
        head = [np.array(b"V"), np.array(b"N"), None, order, T, order, count, values]
        if is_complex:
            arguments = [*head, Z, order, work, size, real_work, None, info]
        else:
            arguments = [*head, real_work, Z, order, work, size, None, info]
        gees(*(ctypes.c_void_p(None if a is None else a.ctypes.data) for a in arguments))
        if info[0]:
            raise np.linalg.LinAlgError(_NOT_CONVERGED)

    call(query := np.empty(1, A.dtype), -1)
    call(work := np.empty(int(query[0].real), A.dtype), len(work))
    return T, Z


@cache
def _routine(name: str) -> Callable[..., Any] | None:
    """None unless the routine is exported with 32-bit integers."""
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get(name)
    if capsule is None or not hasattr(ctypes, "pythonapi"):
        return None
    api, pointer, text = ctypes.pythonapi, ctypes.c_void_p, ctypes.c_char_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if signature.count(b", int *") != 7:
        return None
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, *[pointer] * 15)(address(capsule, signature))


def eigenvalues(T: Array) -> Array:
    """Those of a Schur form, whose 2 × 2 blocks have equal diagonal entries."""
    values = T.diagonal().astype(complex)
    if T.dtype.kind != "c":
        imaginary = np.sqrt(np.abs(T.diagonal(1))) * np.sqrt(np.abs(T.diagonal(-1)))
        values.imag[:-1] = imaginary
        values.imag[1:] -= imaginary
    return values
