"""Why a solve ended as it did, and what to try."""

from contextlib import suppress

from numpy.linalg import LinAlgError

from ..errors import InputError
from ..methods.method import Iterate, Method
from ..problem.monitor import Monitor
from ..problem.problem import Problem
from ..problem.solution import Status
from .radius import radius


def classify(problem: Problem, best: Iterate, monitor: Monitor) -> Status:
    """The status of the best iterate, given why its method gave up."""
    if best.residual <= monitor.rtol:
        return Status.CONVERGED
    status = monitor.status or Status.STAGNATED
    if status is Status.STOPPED or best.residual > 1e-3:
        return status
    slack = 100 if status is Status.STAGNATED else 1
    at_floor = best.residual <= slack * problem.floor(best.X)
    return Status.ROUNDING_LIMIT if at_floor and status is not Status.MAX_RANK else status


_ADVICE = {
    Status.ROUNDING_LIMIT: "Rounding allows no less for this equation. Ask for a larger rtol.",
    Status.MAX_ITERATIONS: "It ran out of iterations. Raise maxiter, or go on from x0=solution.X.",
    Status.MAX_RANK: (
        "X needs a higher rank than max_rank, or the default memory budget, allows. Raise max_rank "
        "or rtol; a solution with no low rank needs a dense method."
    ),
    Status.STAGNATED: "The residual stopped falling.",
    Status.DIVERGED: "The iteration diverged.",
    Status.STOPPED: "The callback stopped it.",
}


def explain(problem: Problem, method: Method, status: Status, residual: float, rtol: float) -> str:
    """The outcome in words, with its likely cause and what to try."""
    outcome = f"{type(method).__name__} reached a residual of {residual:.2e}"
    if status is Status.CONVERGED:
        return f"{outcome}."
    message = f"{outcome}, above rtol = {rtol:.2g}. {_ADVICE[status]}"
    if status in (Status.ROUNDING_LIMIT, Status.STOPPED):
        return message
    if problem.left.N:
        # The best iterate must not be lost to a failure of the estimate.
        with suppress(LinAlgError, InputError):
            rho = radius(problem, getattr(method, "linear_solver", None))
            message += f" The spectral radius ρ(L⁻¹Π) is about {rho:.4g}."
            if rho >= 0.98:
                return f"{message} {_advice_on_radius(method, rho)}"
    if status in (Status.STAGNATED, Status.DIVERGED):
        return f"{message} {_advice_on_stall(problem, method)}"
    return message


def _advice_on_radius(method: Method, rho: float) -> str:
    inner = getattr(method, "inner", method)
    name = inner.lower() if isinstance(inner, str) else getattr(inner, "name", "")
    if rho >= 1 and name in ("fixed-point", "neumann", "glek"):
        return 'This method needs ρ < 1; "gmres" and "adaptive" do not.'
    advice = (
        "From ρ = 1 on, the equation can be nearly singular, with no solution of low rank. "
        "Multiplying each Nᵢ and Mᵢ by s multiplies ρ by s²."
    )
    accelerated = name in ("aa", "aaa", "paaa")
    return f'{advice} "gmres" and "adaptive" cope better with it.' if accelerated else advice


def _advice_on_stall(problem: Problem, method: Method) -> str:
    if method.name in ("gmres", "adaptive", "kronecker"):
        return "The equation may be nearly singular."
    if method.name == "adi":
        return 'ADI needs all eigenvalues on one side of the imaginary axis. Try method="auto".'
    if method.name == "lrck" and problem.left.N:
        return 'LRCK needs commutators A Nᵢ − Nᵢ A of low rank. Try method="auto".'
    return 'Try method="auto".'
