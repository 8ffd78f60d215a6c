"""A lock that a forked child finds open."""

import os
import threading


class Lock:
    """Reentrant. The thread that held it at a fork does not exist in the child, to release it."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def of_this_process(self) -> threading.RLock:
        return self._by_process.setdefault(os.getpid(), threading.RLock())
