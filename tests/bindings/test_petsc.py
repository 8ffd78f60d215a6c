"""Runs the checks in on_ranks/ under mpiexec. `make test-mpi` sets up what they need."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CHECKS = sorted(Path(__file__).parent.glob("on_ranks/check_*.py"))
TIME_OUT = 600

has_mpi = find_spec("petsc4py") and find_spec("mpi4py") and shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(
    not has_mpi, reason="petsc4py, mpi4py or mpiexec is missing; `make test-mpi` runs these"
)


def run(ranks, *arguments):
    command = [ROOT / ".ci/mpiexec", "-n", str(ranks), sys.executable, *arguments]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    ) as process:
        try:
            output = process.communicate(timeout=TIME_OUT)[0]
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpiexec end its ranks
            pytest.fail(f"The ranks hang:\n{process.communicate()[0]}")
    assert process.returncode == 0, output
    return output


@needs_mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("checks", CHECKS, ids=lambda path: path.stem)
def test_on_ranks(checks, ranks):
    output = run(ranks, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks)
    assert output.count(" passed") == ranks, output


@pytest.mark.skipif(bool(find_spec("petsc4py")), reason="petsc4py is installed")
def test_import_names_the_missing_extra():
    with pytest.raises(ImportError, match=r"lowrank-sylv\[petsc\]"):
        import lowrank_sylv.bindings.petsc  # noqa: F401
