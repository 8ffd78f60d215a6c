"""Π(Y) = Σ Nᵢ Y Mᵢᴴ in the coordinates of the Schur forms, in the fewest full products."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...linalg.arrays import Array, herm, hermitian_product
from ...linalg.operators import Factored, Operator, sandwich
from ...linalg.schur_form import SchurForm
from ...problem.operator import Terms

_SHARED = 3  # from so many sparse terms, four products for all beat two for each


@dataclass(frozen=True)
class Coupling:
    """The terms, sorted by how they are best applied."""

    whole: Terms  # transformed: two products each
    thin: Terms  # transformed `Factored` ones: two products for all
    sparse: Terms  # as they were given: four products for all, there and back
    there_and_back: Terms
    hermitian: bool  # whether Y is, which halves each second product

    @classmethod
    def of(cls, terms: Terms, left: SchurForm, right: SchurForm, hermitian: bool) -> "Coupling":
        sparse = [term for term in terms if all(map(sp.issparse, term))]
        if len(sparse) < _SHARED:
            sparse = []
        others = transformed([t for t in terms if not any(t is s for s in sparse)], left, right)
        thin = [term for term in others if all(isinstance(P, Factored) for P in term)]
        whole = [term for term in others if not all(isinstance(P, Factored) for P in term)]
        change = [(left.Z, right.Z), (herm(left.W), herm(right.W))] if sparse else []
        return cls(whole, thin, sparse, change, hermitian)

    def __call__(self, Y: Array) -> Array:
        parts = [two_sided(N, Y, M, self.hermitian) for N, M in self.whole]
        if self.thin:
            P = np.hstack([N.P @ (herm(N.Q) @ Y @ M.Q) for N, M in self.thin])
            Q = np.hstack([M.P for _, M in self.thin])
            parts.append(hermitian_product(P, Q) if self.hermitian else P @ herm(Q))
        if self.sparse:
            (Z, ZR), (W, WR) = self.there_and_back
            X = two_sided(Z, Y, ZR, self.hermitian)
            X = np.asarray(sum(sandwich(N, X, M) for N, M in self.sparse))
            parts.append(two_sided(W, X, WR, self.hermitian))
        total = parts.pop() if parts else np.zeros_like(Y)
        for part in parts:
            total += part
        return total

    def in_single_precision(self) -> "Coupling":
        names = ("whole", "thin", "sparse", "there_and_back")
        lowered: dict[str, Any] = {
            name: [(single(N), single(M)) for N, M in getattr(self, name)] for name in names
        }
        return replace(self, **lowered)


def transformed(terms: Terms, left: SchurForm, right: SchurForm) -> Terms:
    return [
        (P := left.transform(N), P if right is left and M is N else right.transform(M))
        for N, M in terms
    ]


def two_sided(P: Operator, Y: Array, Q: Operator, hermitian: bool) -> Array:
    """P Y Qᴴ."""
    return hermitian_product(P @ Y, Q) if hermitian else sandwich(P, Y, Q)


def single(P: Operator) -> Operator:
    if isinstance(P, Factored):
        return Factored(single(P.P), single(P.Q))
    return P.astype(np.complex64 if P.dtype.kind == "c" else np.float32)
