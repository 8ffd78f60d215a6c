"""The Galerkin loop, which LRCK and Adaptive run on their own kinds of space."""

import math
import sys
from dataclasses import dataclass
from typing import Any, Protocol

from ...linalg.arrays import Array
from ...problem.monitor import Monitor
from ...problem.solution import Status
from ..dense.method import DenseMethod
from ..dense.registry import inner_solver
from ..method import Iterate
from .method import LowRankMethod, out_of_reach
from .projected import Projection

_MARGIN = 0.6  # the share of the tolerance that the iteration gets; compression takes the rest


class Space(Protocol):
    def expand(self, room: int) -> bool:
        """Add up to about `room` columns to the bases, and say whether they grew."""

    def shrink(self, Y: Array) -> Array:
        """Perhaps drop what the best iterate Y does not need. Returns Y in the new bases."""


@dataclass(frozen=True)
class ProjectionMethod(LowRankMethod):
    """A method that has an inner solver for its projected equations."""

    inner: Any = "gmres"

    def __post_init__(self) -> None:
        super().__post_init__()
        inner_solver(self.inner)


def galerkin(
    projection: Projection, space: Space, inner: DenseMethod, monitor: Monitor, limit: int
) -> Iterate:
    """Solve, estimate and expand until the true residual is met, with at most `limit` columns."""
    course = _Course(projection, monitor)
    while True:
        trouble = projection.solve(inner, course.inner_tolerance, monitor)
        course.record(projection.estimate(), trouble)

        if course.estimate <= course.aim:
            result = projection.compressed(monitor, course.best)
            if course.ends_with(result):
                return result

        size, room = projection.size, limit - projection.size
        may_grow = room > 0 or limit >= min(projection.problem.shape)
        if monitor.status:
            break
        if may_grow and space.expand(min(room, course.columns_needed())):
            course.grew_by(projection.size - size)
            course.best = space.shrink(course.best)
        elif projection.singular and room > 0 and projection.is_invariant:
            raise projection.singular
        elif course.expected > course.aim and not projection.singular:
            course.expected = 0.0  # the space is final, so solve on it in full
        else:
            monitor.give_up(Status.STAGNATED if room > 0 else Status.MAX_RANK)
            break
    projection.project()
    return projection.compressed(monitor, course.best)


class _Course:
    """The residuals so far, and what they predict."""

    def __init__(self, projection: Projection, monitor: Monitor) -> None:
        self.projection, self.monitor = projection, monitor
        self.aim = _MARGIN * monitor.rtol
        self.best, self.least = projection.Y, math.inf
        self.previous = self.estimate = self.expected = 1.0
        self.added = self.troubles = 0

    @property
    def inner_tolerance(self) -> float:
        return max(0.2 * self.aim, 0.1 * self.expected)

    def record(self, estimate: float, trouble: Status | None) -> None:
        p, self.estimate = self.projection, estimate
        # A space of a few vectors says little of the equation, and costs little to extend.
        in_vain = trouble and estimate > 0.9 * self.least and p.size >= 30
        self.troubles = self.troubles + 1 if in_vain else 0
        if estimate < self.least:
            self.best, self.least = p.Y, estimate
        self.monitor.record(estimate, p.size, p.problem.floor(p.Y))
        if out_of_reach(p.size, self.least, self.monitor):
            self.monitor.give_up(Status.MAX_RANK)
        if self.troubles >= 4:
            self.monitor.give_up(trouble if trouble is Status.DIVERGED else Status.STAGNATED)

    def ends_with(self, result: Iterate) -> bool:
        """If not, the estimate was a little too low, and the aim is lowered to match."""
        if result.residual <= self.monitor.rtol:
            return True
        if result.residual > 10 * self.estimate:  # rounding, which no larger space would mend
            self.monitor.give_up(Status.STAGNATED)
        self.aim = self.estimate * _MARGIN * self.monitor.rtol / result.residual
        return self.monitor.status is not None

    def columns_needed(self) -> int:
        """Those that reach the aim, if they do as well as the last ones did."""
        if not 0 < self.aim < self.estimate < 0.5 * self.previous:
            return sys.maxsize
        steps = math.log(self.estimate / self.aim) / math.log(self.previous / self.estimate)
        return 8 + int(1.2 * self.added * steps)

    def grew_by(self, columns: int) -> None:
        self.expected = min(self.least, self.estimate * self.estimate / self.previous)
        self.added, self.previous = columns, self.estimate or 1.0
