import faulthandler
import os
import sys

import pytest

TIME_OUT = 120  # seconds for one check, after which a rank shows where it hangs, and ends the run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A failure on one rank ends the run, as the others would wait for it."""
    report = yield
    if report.failed:
        from mpi4py import MPI

        print(
            f"\n{item.nodeid} on rank {MPI.COMM_WORLD.rank}\n{report.longrepr}",
            file=sys.__stderr__,
            flush=True,
        )
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(autouse=True)
def time_out(capfd):
    with capfd.disabled():
        terminal = os.dup(2)  # the check itself runs with its output captured
    faulthandler.dump_traceback_later(TIME_OUT, exit=True, file=terminal)
    yield
    faulthandler.cancel_dump_traceback_later()
    os.close(terminal)
