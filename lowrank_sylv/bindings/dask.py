"""Sparse factorizations that are made and kept on the workers of a Dask cluster.

A factorization does not pickle, so it cannot be the result of a task, which Dask may move or
spill. It lives in a worker plugin instead, under the key of the task that made it, for as long as
Dask keeps that key.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import numpy as np

from ..errors import InputError
from ..linalg.arrays import Array
from ..linalg.checks import require_number
from ..linalg.operators import Operator, is_matrix
from ..shifted.direct import Direct, Solve
from ..shifted.user import Factor

try:
    import distributed
except ImportError as error:
    raise ImportError(
        "lowrank_sylv.bindings.dask needs Dask. Install the extra 'lowrank-sylv[dask]'."
    ) from error

__all__ = ["DaskSolver"]

_log = logging.getLogger(__name__)

_POLL = 0.25  # seconds between looks at a worker that has not answered
_ATTEMPTS = 3  # a factorization that outlasts none of these is probably what ends its workers
_PIECE = 8 * 10**6  # bytes of a block in one task; Dask warns above 10 MB
_MORE_MEMORY = "Add workers, or raise their memory_limit."


@dataclass(frozen=True)
class DaskSolver:
    """A ``linear_solver=`` that spreads the factorizations of A + σ E over Dask's workers.

    A and E are sent once for each solve of an equation, and after that only blocks of vectors
    travel. A lost worker's factorizations are made again on the others.

    Parameters
    ----------
    client : distributed.Client, optional
        By default the current one. A pickled or copied solver forgets its client.
    timeout : float
        The seconds to wait while the cluster has no running worker, or while Dask holds a worker
        that is needed paused for lack of memory.

    Examples
    --------
    >>> from lowrank_sylv import ADI, gallery, solve
    >>> with distributed.Client(address) as client:  # doctest: +SKIP
    ...     solution = solve(gallery.heat_3d(40), ADI(linear_solver=DaskSolver(client)))
    """

    client: Any = None
    timeout: float = 60.0

    def __post_init__(self) -> None:
        if not isinstance(self.client, distributed.Client | None):
            raise InputError(
                f"client must be a distributed.Client, not {type(self.client).__name__}. "
                "Pass Client(cluster) or Client(address)."
            )
        require_number("timeout", self.timeout, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (None, self.timeout)

    @contextmanager
    def __call__(self, A: Operator, E: Operator, /) -> Iterator[Factor]:
        if not (is_matrix(A) and is_matrix(E)):
            raise InputError("DaskSolver cannot factor a LinearOperator. Pass a sparse matrix.")
        pencil = _RemotePencil(_usable(self.client), self.timeout)
        try:
            pencil.open(A, E)
            yield pencil.factor
        finally:
            pencil.close()


def _usable(client: Any) -> Any:
    if _in_task():
        raise InputError(
            "DaskSolver cannot run inside a Dask task, where it might wait for its own worker. "
            "Leave out linear_solver in a sweep."
        )
    if client is None:
        with suppress(ValueError):
            client = distributed.Client.current()
    if client is None or client.status != "running":
        raise InputError("DaskSolver has no running client. Start one, and pass it as client.")
    if client.asynchronous:
        raise InputError("DaskSolver needs a blocking client. Leave out asynchronous=True.")
    return client


def _in_task() -> bool:
    with suppress(ValueError):
        distributed.get_worker()
        return True
    return False


# On the client


@dataclass(eq=False)
class _Placement:
    """Where a shift is factored. Dropping it drops the future, and with that the factorization."""

    shift: complex
    worker: str = ""
    future: Any = None


class _RemotePencil:
    """Gives each shift a worker, and sends its blocks there."""

    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.name = f"lowrank-sylv-{uuid4().hex}"
        self.placements: WeakSet[_Placement] = WeakSet()

    def open(self, A: Operator, E: Operator) -> None:
        self.client.run_on_scheduler(_watch, self.name, self.client.id)
        # The scheduler hands a plugin to every worker, also to those that join later.
        with suppress(OSError):  # one that is lost just now does not need it
            self.client.register_plugin(_Store(A, E), name=self.name)

    def close(self) -> None:
        if self.client.status == "running":
            with suppress(OSError, ValueError):  # a lost worker, or `open` did not get that far
                self.client.cancel([p.future for p in self.placements if p.future is not None])
                self.client.unregister_worker_plugin(self.name)
            with suppress(OSError, ValueError):
                self.client.run_on_scheduler(_stop_watching, self.name)

    def factor(self, shift: complex) -> Solve:
        placement = _Placement(shift)
        self.placements.add(placement)
        self._place()
        return partial(self._solve, placement)

    def _place(self) -> None:
        """Start each factorization that has no worker, on the one that holds least."""
        states = self._await_workers()
        running = [worker for worker, state in states.items() if state == "running"]
        load: Counter[str] = Counter()
        for p in sorted(self.placements, key=lambda p: p.worker not in states):
            if p.worker not in states:
                p.worker = min(running, key=load.__getitem__)
                key = f"factor-{uuid4().hex}"
                p.future = self.client.submit(
                    _factor, self.name, key, p.shift, key=key, workers=[p.worker]
                )
            load[p.worker] += 2 if p.shift.imag else 1

    def _solve(self, p: _Placement, b: Array) -> Array:
        for _ in range(_ATTEMPTS):
            if not p.worker:
                self._place()
            result = self._request(p, b)
            if isinstance(result, Exception):
                raise result
            if result is not None:
                return result
            _log.warning("The worker %s is lost; its factorizations are made again.", p.worker)
            p.worker = ""
        raise RuntimeError(
            f"{_ATTEMPTS} workers in turn were lost with the factorization for σ = {p.shift:.6g}, "
            f"most likely for lack of memory. {_MORE_MEMORY}"
        )

    def _request(self, p: _Placement, b: Array) -> Array | Exception | None:
        """The worker's answer, or None if it is lost."""
        # A task that could run anywhere might be stolen by a worker without the factorization.
        executor = self.client.get_executor(workers=[p.worker], pure=False)
        # Dask's advice for a large b is to scatter it, but that blocks if the worker is lost.
        first, *others = np.array_split(b, max(math.ceil(b.nbytes / _PIECE), 1))
        sent = [self.client.submit(np.asarray, x, workers=[p.worker], pure=False) for x in others]
        answer = executor.submit(_solve, self.name, p.future, first, *sent)
        try:
            seen_running = time.monotonic()
            while not wait([answer], _POLL).done:
                state = self._states().get(p.worker)
                if state is None:
                    return None
                if state != "paused":
                    seen_running = time.monotonic()
                elif time.monotonic() - seen_running > self.timeout:
                    raise MemoryError(f"Dask has paused the worker {p.worker}. {_MORE_MEMORY}")
            result: Array | Exception = answer.result()
        except distributed.KilledWorker:
            return None
        finally:
            answer.cancel()
        return result

    def _await_workers(self) -> dict[str, str]:
        deadline = time.monotonic() + self.timeout
        while "running" not in (states := self._states()).values():
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"The cluster has had no running worker for {self.timeout:g} s. {_MORE_MEMORY} "
                    "If they are slow to start, raise DaskSolver's timeout."
                )
            time.sleep(_POLL)
        return states

    def _states(self) -> dict[str, str]:
        return dict(self.client.run_on_scheduler(_worker_states))


# On the scheduler


class _Watch(distributed.SchedulerPlugin):  # type: ignore[misc]
    """Takes A and E off the cluster when their client goes. Dask itself keeps a plugin for good."""

    def __init__(self, name: str, owner: str) -> None:
        self.name, self.owner = name, owner

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.owner:
            self.task = asyncio.create_task(self._release(scheduler))

    async def _release(self, scheduler: Any) -> None:
        with suppress(OSError, ValueError):  # a lost worker, or the client did not get that far
            await scheduler.unregister_worker_plugin(None, self.name)
        _stop_watching(self.name, scheduler)


def _watch(name: str, owner: str, dask_scheduler: Any) -> None:
    dask_scheduler.add_plugin(_Watch(name, owner), name=name)


def _stop_watching(name: str, dask_scheduler: Any) -> None:
    dask_scheduler.remove_plugin(name)


def _worker_states(dask_scheduler: Any) -> dict[str, str]:
    return {address: worker.status.name for address, worker in dask_scheduler.workers.items()}


# On the workers


class _Store(distributed.WorkerPlugin):  # type: ignore[misc]
    """One worker's factorizations of one pencil.

    A single thread makes, uses and frees them, as SciPy frees SuperLU's memory only in the thread
    that allocated it.
    """

    def __init__(self, A: Operator, E: Operator) -> None:
        self.direct = Direct(A, E)
        self.solves: dict[str, Solve] = {}

    def setup(self, worker: Any) -> None:
        self.thread = ThreadPoolExecutor(1, "lowrank-sylv")

    def transition(self, key: str, start: str, finish: str, **_: Any) -> None:
        if finish == "released" and key in self.solves:
            self.thread.submit(self.drop, key)

    def teardown(self, worker: Any) -> None:
        self.thread.submit(self.solves.clear)
        self.thread.shutdown(wait=False)

    def factor(self, key: str, shift: complex) -> tuple[str, complex]:
        if key not in self.solves:
            self.solves[key] = self.direct.factor(shift)
        return key, shift

    def solve(self, key: str, shift: complex, b: Array) -> Array:
        self.factor(key, shift)  # a worker that returns to its address has the key alone
        return self.solves[key](b)

    def drop(self, key: str) -> None:
        self.solves.pop(key, None)


def _factor(name: str, key: str, shift: complex) -> Any:
    return _in_store(name, _Store.factor, key, shift)


def _solve(name: str, factored: Any, *pieces: Array) -> Any:
    if isinstance(factored, Exception):
        return factored
    return _in_store(name, _Store.solve, *factored, np.concatenate(pieces))


def _in_store(name: str, method: Callable[..., Any], *arguments: Any) -> Any:
    """A singular shift is routine, so its error is returned: Dask would log one that is raised."""
    store = distributed.get_worker().plugins.get(name)
    if store is None:
        return RuntimeError("The worker does not have A and E. Is lowrank_sylv installed there?")
    try:
        return store.thread.submit(method, store, *arguments).result()
    except (np.linalg.LinAlgError, RuntimeError) as error:
        return error.with_traceback(None)
