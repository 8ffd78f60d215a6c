"""Solvers for generalized Sylvester, Lyapunov and Stein equations, dense and low rank."""

import importlib
import sys
from types import ModuleType

from . import interrupt as interrupt
from .analysis import spectral_radius
from .errors import AccuracyWarning, ConvergenceError, InputError, SingularEquationError
from .methods.dense.anderson import AA, AAA, PAAA
from .methods.dense.custom import DenseSolver
from .methods.dense.fixed_point import FixedPoint, Neumann
from .methods.dense.gmres import GMRES
from .methods.dense.kronecker import Kronecker
from .methods.dense.smw import SMW
from .methods.lowrank.adaptive import Adaptive
from .methods.lowrank.adi import ADI
from .methods.lowrank.glek import GLEK
from .methods.lowrank.lrck import LRCK
from .problem.equations import Lyapunov, MultiTerm, Stein, Sylvester
from .problem.solution import Progress, Solution, Status
from .shifted.user import LinearSolver
from .solving import prepare, solve
from .tall.lowrank import LowRank

__version__ = "0.1.0"
__all__ = [
    "AA",
    "AAA",
    "ADI",
    "GLEK",
    "GMRES",
    "LRCK",
    "PAAA",
    "SMW",
    "AccuracyWarning",
    "Adaptive",
    "ConvergenceError",
    "DenseSolver",
    "FixedPoint",
    "InputError",
    "Kronecker",
    "LinearSolver",
    "LowRank",
    "Lyapunov",
    "MultiTerm",
    "Neumann",
    "Progress",
    "SingularEquationError",
    "Solution",
    "Status",
    "Stein",
    "Sylvester",
    "prepare",
    "solve",
    "spectral_radius",
]


def __getattr__(name: str) -> ModuleType:
    """What is built on `solve` loads on first use."""
    if name in ("gallery", "io", "mor", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# A pickle names a class by the module that held it when the pickle was written.
_FORMER_MODULES = """
    core core.equations core.lowrank core.solution dense dense.anderson dense.fixed_point
    dense.gmres dense.kronecker dense.smw projection projection.adaptive projection.lrck
    splitting splitting.adi splitting.glek
"""
sys.modules.update({f"{__name__}.{m}": sys.modules[__name__] for m in _FORMER_MODULES.split()})
