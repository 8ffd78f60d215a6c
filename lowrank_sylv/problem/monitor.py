"""The one place that decides when an iteration stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from .solution import Progress, Status


@dataclass
class Monitor:
    """Follows a solve. `status` is None until there is a reason to give up."""

    rtol: float
    maxiter: int | None = None
    max_rank: int | None = None
    observer: Callable[[Progress], bool] | None = None
    history: list[float] = field(default_factory=list)
    solves: int = 0
    status: Status | None = None

    def begin(self, *, maxiter: int, patience: float, growth: float = 1e8) -> None:
        """Start a method, which gives its own limits.

        Parameters
        ----------
        maxiter : int
            Its iterations, unless the user set a limit.
        patience : float
            The iterations that it may go without a new best residual.
        growth : float
            How far above the best its residual may rise.
        """
        self._last = len(self.history) + maxiter if self.maxiter is None else self.maxiter
        self._patience, self._growth = patience, growth
        self.status = None
        self.restart()

    def restart(self, *, forgive: bool = False) -> None:
        """Judge the next estimates afresh. With `forgive`, go on even after stagnation."""
        self._best, self._idle = math.inf, 0
        if forgive and self.status is Status.STAGNATED and len(self.history) < self._last:
            self.status = None

    def record(self, residual: float, rank: int | None = None, floor: float = 0.0) -> bool:
        """Count an iteration, and say whether to give up. `floor` is the level of rounding."""
        self.history.append(residual := float(residual))
        # Near the floor, only a clear gain is progress, and there is no point in waiting long.
        at_floor = residual <= 10 * floor
        if residual < (0.7 if at_floor else 0.99) * self._best:
            self._best, self._idle = residual, 0
        else:
            self._idle += 1

        if self.observer and self.observer(Progress(len(self.history), residual, rank)):
            self.status = Status.STOPPED
        elif not residual <= self._growth * max(self._best, 1e-8) or math.isinf(residual):
            self.status = Status.DIVERGED
        elif self._idle >= (min(3, self._patience) if at_floor else self._patience):
            rising = residual > 1.5 * self._best and residual == max(self.history[-self._idle :])
            self.status = Status.DIVERGED if rising and not at_floor else Status.STAGNATED
        elif len(self.history) >= self._last:
            self.status = Status.MAX_ITERATIONS
        return self.status is not None

    def give_up(self, status: Status) -> None:
        self.status = self.status or status
