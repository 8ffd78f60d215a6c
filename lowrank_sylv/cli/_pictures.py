"""The picture of a reduction."""

import argparse

import numpy as np

from .. import mor, plot
from ..mor.support import coupling, hankel_values, kept_modes
from ._outputs import panels

_FREQUENCIES = 200  # in a band, which may span many decades and resonances
_FROM_ZERO = 1e-6  # a band that starts at zero is drawn from this share of its upper end


def draw_reduction(args: argparse.Namespace, reduction: mor.Reduction) -> None:
    full, reduced = reduction.original, reduction.system
    title = f"From {full.order} states to {reduced.order}"
    if args.band:  # there are no Hankel values, and the result says nothing outside the band
        low, high = args.band
        high = high if full.dt is None else min(high, plot.nyquist(full.dt))
        omega = np.geomspace(low or _FROM_ZERO * high, high, _FREQUENCIES)
        with panels(args.plot, title, 1) as ax:
            plot.frequency_response(full, reduced, omega, ax=ax)
        return
    with panels(args.plot, title) as (left, right):
        values = hankel_values(full, truncated=args.truncated, keep_unstable=args.keep_unstable)
        kept = kept_modes(reduction)
        plot.singular_values(values, order=reduced.order - kept, ax=left)
        left.set_ylabel("Hankel singular value")
        if kept:
            left.set_title(f"The stable part (modes kept beside it: {kept})", fontsize="medium")
        if len(full.N) > full.B.shape[1]:  # a stochastic system, whose mean is linear
            means = (mor.System(s.A, s.B, s.C, D=s.D, E=s.E, dt=s.dt) for s in (full, reduced))
            plot.frequency_response(*means, ax=right).set_ylabel("gain of the mean")
        else:
            response = plot.time_response if coupling(full) else plot.frequency_response
            response(full, reduced, ax=right)
