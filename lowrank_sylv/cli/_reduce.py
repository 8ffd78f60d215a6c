"""``lowrank-sylv reduce``."""

import argparse
import time

from .. import mor
from ..errors import ConvergenceError, InputError
from ..io import write_system
from ..io.parts import as_system
from ..linalg.checks import require_number
from ..mor.support import Unstable, coupling, hankel_values, outcome
from ._model import MODEL_HELP, add_model_arguments, complete, load_model, source
from ._outputs import add_output_arguments, check_outputs
from ._pictures import draw_reduction
from ._progress import reduction_bar
from ._report import Exit, Report, peak_memory_mb
from ._solving import add_linear_solver_argument
from ._wording import flag

SUMMARY = "reduce a model by balanced truncation, interpolation or BIRKA"
DESCRIPTION = f"""\
Reduce the system  E dx/dt = A x + sum Ni x ui + B u,  y = C x + D u,  or its
like in discrete time. E may be singular. `info MODEL` suggests the options.

{MODEL_HELP}"""

# The options that not every method takes.
_OPTIONS = {
    "bt": ("tol", "relative", "truncated", "keep_unstable", "match_dc", "rtol"),
    "interpolation": ("band", "tol", "relative", "rtol"),
    "birka": ("maxiter", "rtol"),
}
_BAND = "--band LOW HIGH reduces it by interpolation, which needs no Gramians."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, [*"ABCDENMK", "Cv"])
    add = parser.add_argument
    add("--order", type=int, metavar="R", help="the states to keep; with --band, the most")
    add("--tol", type=float, help="the error to stay below, at any frequency")
    add("--relative", action="store_true", help="--tol is a share of the peak gain")
    add("--method", choices=_OPTIONS, help="default: bt (balanced truncation), unless --band")
    add("--keep-unstable", action="store_true", help="keep the modes that are not stable, exactly")
    add("--match-dc", action="store_true", help="keep the steady-state gain")
    add("--truncated", action="store_true", help="balance truncated Gramians, for any rho")
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="interpolate over these frequencies, in rad per unit of time; by default to 1e-4 of "
        "the peak gain",
    )
    add("--rtol", type=float, help="the Gramians' residual; with --band, the relative error")
    add("--maxiter", type=int, metavar="K", help="the most steps of BIRKA")
    add_linear_solver_argument(parser)
    add_output_arguments(parser, "the reduced system", "its response against the full one")


def run(args: argparse.Namespace) -> tuple[Report, Exit]:
    args.method = args.method or ("interpolation" if args.band else "bt")
    _check_options(args)
    check_outputs(args)
    model = load_model(args)
    if model.pop("equation", None):
        raise InputError(f"{args.model} holds an equation, and not a system. Pass it to solve.")
    options = {"rtol": args.rtol, "linear_solver": args.linear_solver}
    system = as_system(complete(model, args), source(args), **options)
    start = time.perf_counter()
    try:
        with reduction_bar():
            reduction, tol = _reduce(system, args)
    except (Unstable, ConvergenceError) as error:
        error.args = (f"{error} {_advice(error, system, args)}".rstrip(),)
        raise
    seconds = time.perf_counter() - start
    if args.output:
        write_system(args.output, reduction)
    if args.plot:
        draw_reduction(args, reduction)
    report = {"method": args.method, "full_order": system.order, "order": reduction.system.order}
    report |= {"dt": system.dt, "band": args.band, "tol": tol, **outcome(reduction)}
    report |= {"iterations": reduction.iterations or None, "stable": reduction.stable}
    report |= {"seconds": seconds, "peak_memory_mb": peak_memory_mb()}
    report |= {"output": args.output, "plot": args.plot}
    return report, Exit.SUCCESS if reduction.converged else Exit.NOT_CONVERGED


def _check_options(args: argparse.Namespace) -> None:
    if args.method == "birka" and (args.order is None or args.truncated):
        raise InputError("BIRKA takes --order, and neither --tol nor --truncated.")
    if args.method == "bt" and (args.order is None) == (args.tol is None):
        raise InputError("Give just one of --order --tol, or else --band LOW HIGH.")
    if args.method == "interpolation" and not args.band:
        raise InputError("Interpolation needs --band LOW HIGH.")
    for method, names in _OPTIONS.items():
        for name in names:
            value = getattr(args, name)
            if name not in _OPTIONS[args.method] and value is not None and value is not False:
                raise InputError(
                    f"{args.method} takes no {flag(name)}. It goes with --method {method}."
                )
    if args.relative and args.tol is None:
        raise InputError("--relative goes with --tol.")
    if args.band and args.tol is not None and not args.relative:
        raise InputError("With --band, --tol must be a share of the peak gain. Add --relative.")
    if args.band and args.tol is not None and args.rtol is not None:
        raise InputError("With --band, --rtol is the same as --tol with --relative. Give one.")
    for name in ("tol", "rtol"):
        if (value := getattr(args, name)) is not None:
            require_number(f"--{name}", value, 0)


def _reduce(system: mor.System, args: argparse.Namespace) -> tuple[mor.Reduction, float | None]:
    """And the absolute tolerance of a truncation."""
    if args.method == "birka":
        options = {} if args.maxiter is None else {"maxiter": args.maxiter}
        return mor.birka(system, args.order, **options), None
    if args.method == "interpolation":
        rtol = args.tol if args.rtol is None else args.rtol
        options = {} if rtol is None else {"rtol": rtol}
        return mor.interpolation(system, args.band, order=args.order, **options), None
    tol, options = args.tol, {"truncated": args.truncated, "keep_unstable": args.keep_unstable}
    if args.relative:  # by Nehari's theorem no Hankel value is above the peak gain
        tol *= float(hankel_values(system, **options).max(initial=0.0))
    return mor.balanced_truncation(system, args.order, tol, match_dc=args.match_dc, **options), tol


def _advice(error: Exception, system: mor.System, args: argparse.Namespace) -> str:
    """What the library cannot know: the file may not have said which time it is in."""
    if coupling(system) or args.method == "interpolation":
        return ""
    if not isinstance(error, Unstable) or args.keep_unstable:
        return "" if "interpolation" in str(error) else _BAND
    other = "discrete time, pass --dt T" if system.dt is None else "continuous time, pass --dt 0"
    return f"If the model is in {other}."
