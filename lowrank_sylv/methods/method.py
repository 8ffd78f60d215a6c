"""What `solve` asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ..problem.monitor import Monitor
from ..problem.problem import Matrix, Problem


class Iterate(NamedTuple):
    """An X with its true relative residual."""

    X: Matrix
    residual: float


class Method(ABC):
    """A method is a frozen dataclass of its options."""

    name: ClassVar[str]

    @abstractmethod
    def _run(self, problem: Problem, monitor: Monitor, x0: Matrix | None) -> Iterate:
        """The best iterate, in the form of C, which is not zero.

        If that misses ``monitor.rtol``, then ``monitor.status`` says why.
        """
