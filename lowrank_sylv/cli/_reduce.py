"""``lowrank-sylv reduce``."""

import argparse
import time

from .. import mor, plot
from ..errors import InputError
from ..io import write_system
from ..io.parts import as_system
from ..linalg.checks import require_number
from ..mor.support import coupling, outcome
from ._model import MODEL_HELP, add_model_arguments, load_model, source
from ._outputs import add_output_arguments, check_outputs, two_panels
from ._report import Exit, Report, peak_memory_mb

SUMMARY = "reduce a model by balanced truncation or BIRKA"
DESCRIPTION = f"""\
Reduce the system  E dx/dt = A x + sum Ni x ui + B u,  y = C x + D u.

{MODEL_HELP}"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, "ABCDEN")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--order", type=int, metavar="R", help="the number of states to keep")
    add("--tol", type=float, help="a bound on twice the sum of the Hankel singular values dropped")
    add = parser.add_argument
    add("--method", choices=["bt", "birka"], default="bt", help="default: bt, balanced truncation")
    add("--truncated", action="store_true", help="balance truncated Gramians, for any rho")
    add("--rtol", type=float, help="the relative residual of the Gramians to reach")
    add("--maxiter", type=int, metavar="K", help="the most steps of BIRKA")
    add_output_arguments(parser, "the reduced system", "its response against the full one")


def run(args: argparse.Namespace) -> tuple[Report, Exit]:
    if args.method == "birka" and (args.order is None or args.truncated):
        raise InputError("BIRKA takes --order, and neither --tol nor --truncated.")
    if args.method == "bt" and args.maxiter is not None:
        raise InputError("Balanced truncation takes no --maxiter. It goes with --method birka.")
    if args.rtol is not None:
        require_number("--rtol", args.rtol, 0)
    check_outputs(args)
    model = load_model(args)
    if model.pop("equation", None):
        raise InputError(f"{args.model} holds an equation, and not a system. Pass it to solve.")
    system = as_system(model, source(args), rtol=args.rtol)
    start = time.perf_counter()
    if args.method == "birka":
        options = {} if args.maxiter is None else {"maxiter": args.maxiter}
        reduction = mor.birka(system, args.order, **options)
    else:
        reduction = mor.balanced_truncation(system, args.order, args.tol, truncated=args.truncated)
    seconds = time.perf_counter() - start
    if args.output:
        write_system(args.output, reduction)
    if args.plot:
        _draw(args, reduction)
    report = {"method": args.method, "full_order": system.order, "order": reduction.system.order}
    report |= outcome(reduction) | {"iterations": reduction.iterations or None, "seconds": seconds}
    report |= {"peak_memory_mb": peak_memory_mb(), "output": args.output, "plot": args.plot}
    return report, Exit.SUCCESS if reduction.converged else Exit.NOT_CONVERGED


def _draw(args: argparse.Namespace, reduction: mor.Reduction) -> None:
    full, reduced = reduction.original, reduction.system
    with two_panels(args.plot, f"From {full.order} states to {reduced.order}") as (left, right):
        values = full.hankel_singular_values(truncated=args.truncated)
        plot.singular_values(values, order=reduced.order, ax=left)
        left.set_ylabel("Hankel singular value")
        if len(full.N) > full.B.shape[1]:  # a stochastic system, whose mean is linear
            means = (mor.System(s.A, s.B, s.C, D=s.D, E=s.E) for s in (full, reduced))
            plot.frequency_response(*means, ax=right).set_ylabel("gain of the mean")
        else:
            response = plot.time_response if coupling(full) else plot.frequency_response
            response(full, reduced, ax=right)
