"""Direct solvers for A + σ E."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ..errors import InputError
from ..linalg.lazy import lazy
from ..linalg.machine import memory, require_memory
from ..linalg.operators import MADE_DENSE, Operator, dense, is_matrix, symmetry
from .banded import Band, dense_lu
from .banded import Solve as Solve
from .solver import BlockSolve, ShiftedSolver

if TYPE_CHECKING:
    from .pencil import Pencil


_log = logging.getLogger(__name__)

_LEAST_SPARSE = 4  # LAPACK's wrappers for bands refuse a smaller order
_STRONG_DIAGONAL = 0.05  # its share of each row from which the pivots stay on the diagonal
_PIVOT_THRESHOLD = 1e-3  # a diagonal pivot is then refused only if it is this small
_WIDE_PANELS = 300_000  # the entries from which SuperLU gains by wider panels
_BYTES = {False: 20, True: 36}  # of L and U for each entry of one of them, real and complex
_PLENTY = 50  # where so many factorizations surely fit, their size is not estimated
_HELD = 0.6  # the share of the memory for the factorizations of one pencil


class DirectSolver(ShiftedSolver):
    """One factorization for each shift, which also serves the adjoint pencil."""

    def __init__(self, pencil: "Pencil", origin: "DirectSolver | None" = None) -> None:
        super().__init__(pencil)
        self._is_adjoint = origin is not None
        if origin is not None:
            self.fill = origin.fill
        self._direct: Direct = origin._direct if origin else Direct(*_with_entries(pencil))
        self._factors: WeakValueDictionary[complex, Solve] = (
            origin._factors if origin else WeakValueDictionary()
        )

    def capacity(self, shift: complex = 0.0) -> int:
        """How many factorizations like this one may be held at once."""
        return int(_HELD * memory() / max(self._bytes(shift), 1))

    def require_room(self, shift: complex, instead: str) -> None:
        if self.fill is not None and self._bytes(shift) > memory() and self.fill.is_borne_out:
            what = f"A sparse factorization of order {self.pencil.n:,}"
            require_memory(self._bytes(shift), what, instead)

    def _bytes(self, shift: complex) -> float:
        each = _BYTES[bool(shift.imag) or not self.pencil.real]
        return each * self.fill.entries(memory() / (each * _PLENTY)) if self.fill else 0.0

    def _factor(self, shift: complex) -> BlockSolve:
        self.require_room(shift, 'Try linear_solver="multigrid", or a solver of your own.')
        if self.fill and len(self.shifts) >= self.capacity(shift) and self.fill.is_borne_out:
            self.keep_recent(max(self.capacity(shift) - 1, 0))
        # Of a real pencil only shifts above the axis are factored, so its adjoint is a transpose.
        transposed = self._is_adjoint and self.pencil.real and shift.imag
        own = shift.conjugate() if self._is_adjoint and not transposed else shift
        solve = self._factors[own] = self._factors.get(own) or self._direct.factor(own)
        if transposed:
            return lambda b, rtol: solve(b.conj(), adjoint=True).conj()
        adjoint = self._is_adjoint
        return lambda b, rtol: solve(b, adjoint=adjoint)

    def _adjoint(self, pencil: "Pencil") -> ShiftedSolver:
        solver = DirectSolver(pencil, self)
        solver.prepare(shift.conjugate() for shift in self.shifts)
        return solver


def _with_entries(pencil: "Pencil") -> list[Operator]:
    if pencil.n > MADE_DENSE and not all(map(is_matrix, pencil.matrices)):
        raise InputError(
            "A LinearOperator as A, B, E or F cannot be factored. Pass a sparse matrix, or a "
            "method with a solver of your own, such as Adaptive(linear_solver=...)."
        )
    return [P if is_matrix(P) else dense(P) for P in pencil.matrices]


class Direct:
    """Factors A + σ E by the best routine for its structure.

    Each solve takes ``adjoint=True`` for the conjugate transpose.
    """

    def __init__(self, A: Operator, E: Operator) -> None:
        self.A, self.E = A, E
        self._analysis: Any = None

    @lazy
    def _hermitian(self) -> bool:
        return symmetry(self.A) == 1 and symmetry(self.E) == 1

    @lazy
    def _band(self) -> Band | None:
        return Band.of(self.A, self.E)

    def factor(self, shift: complex) -> Solve:
        A, E = self.A, self.E
        if not (sp.issparse(A) and sp.issparse(E)) or A.shape[0] < _LEAST_SPARSE:
            return dense_lu(dense(A) + shift * dense(E))
        hermitian = self._hermitian and shift.imag == 0
        if self._band:
            return self._band.factor(shift, hermitian)
        K = A + shift * E
        return (hermitian and self._cholmod(K)) or _superlu(K)

    def _cholmod(self, K: Any) -> Solve | None:
        """None unless CHOLMOD is there and ±K is definite."""
        cholmod, diagonal = _cholmod_module(), K.diagonal().real
        sign = np.sign(diagonal[0])
        if cholmod is None or not (sign * diagonal > 0).all():
            return None
        if self._analysis is None:
            pattern = (abs(self.A) + abs(self.E)).astype(K.dtype)
            self._analysis = cholmod.analyze(_for_cholmod(pattern))
        try:
            # OpenMP's workers end with the thread that started them. Left alive, they would be
            # missing in a forked child, whose next factorization would wait for them for ever.
            with ThreadPoolExecutor(1) as thread:
                factor = thread.submit(self._analysis.cholesky, _for_cholmod(sign * K)).result()
        except cholmod.CholmodError:
            return None
        # The simplicial mode accepts an indefinite matrix, for which it is unstable.
        if not (factor.D().real > 0).all():
            return None
        return lambda b, adjoint=False: sign * factor(b)


def _for_cholmod(K: Any) -> Any:
    K = sp.csc_matrix(K)
    K.indices, K.indptr = K.indices.astype(np.int32), K.indptr.astype(np.int32)
    return K


@cache
def _cholmod_module() -> Any:
    """scikit-sparse's CHOLMOD, if it is installed and solves a small system as we expect."""
    try:
        from sksparse import cholmod

        K = _for_cholmod(np.array([[2.0, 1.0], [1.0, 3.0]]))
        factor = cholmod.analyze(K).cholesky(K)
        works = np.allclose(K @ factor(np.eye(2)), np.eye(2)) and (factor.D() > 0).all()
        return cholmod if works and issubclass(cholmod.CholmodError, Exception) else None
    except Exception as error:  # another version may fail in any way
        _log.debug("SuperLU is used, as CHOLMOD is not available: %r", error)
        return None


def _superlu(K: Any) -> Solve:
    K = sp.csc_array(K)
    K.eliminate_zeros()
    K.indices, K.indptr = K.indices.astype(np.intc), K.indptr.astype(np.intc)
    # A symmetric ordering halves the fill, but only while the pivots stay on the diagonal.
    diagonal = np.abs(K.diagonal())
    # On a structurally singular matrix SuperLU calls BLAS with illegal arguments, or crashes.
    if not diagonal.all() and structural_rank(K) < K.shape[0]:
        raise np.linalg.LinAlgError("The matrix is structurally singular.")
    off_diagonal = abs(K) @ np.ones(K.shape[0]) - diagonal
    options = {}
    if (diagonal >= _STRONG_DIAGONAL * off_diagonal).all():
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": _PIVOT_THRESHOLD,
            "relax": 1,
            "panel_size": 4 if K.nnz < _WIDE_PANELS else 10,
            "options": {"SymmetricMode": True},
        }
    try:
        lu = splu(K, **options)
    except RuntimeError as error:  # it has two ways to say that it found no pivot
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise np.linalg.LinAlgError("The matrix is singular.") from error
        raise
    return lambda b, adjoint=False: lu.solve(b, "H" if adjoint else "N")
