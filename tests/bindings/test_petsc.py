"""Runs the checks in on_ranks/ under mpiexec. `make test-mpi` sets up what they need."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CHECKS = {"results": (1, 2, 3), "failures": (1, 2, 3), "rounding": (3,), "size": (2,)}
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
@pytest.mark.parametrize(
    "checks, ranks",
    [(name, ranks) for name, counts in CHECKS.items() for ranks in counts],
)
def test_on_ranks(checks, ranks):
    file = Path(__file__).parent / f"on_ranks/check_{checks}.py"
    output = run(ranks, "-m", "pytest", "-q", "-p", "no:cacheprovider", file)
    assert output.count(" passed") == ranks, output


@needs_mpi
def test_example_gives_one_answer_on_any_number_of_ranks():
    one, three = (run(ranks, "examples/mpi/reduce_cube.py", "-k", "10") for ranks in (1, 3))
    assert "order" in one
    assert one.splitlines()[-4:] == three.splitlines()[-4:]


@needs_mpi
def test_code_of_the_manual_runs():
    page = (ROOT / "docs/scaling.md").read_text(encoding="utf-8")
    code = page.split("```python\n")[1].split("```")[0]
    assert "order 4" in run(2, "-m", "mpi4py", "-c", f"{code}print('order', reduced.order)")


@needs_mpi
@pytest.mark.parametrize("model, rtol", [("heat", 1e-8), ("bilinear", 1e-6)])
def test_benchmark_runs(model, rtol):
    output = run(2, "examples/benchmarks/mpi_job.py", model, "8", "auto")
    assert 0 < json.loads(output.splitlines()[-1])["residual"] <= rtol


@pytest.mark.skipif(bool(find_spec("petsc4py")), reason="petsc4py is installed")
def test_import_names_the_missing_extra():
    with pytest.raises(ImportError, match=r"lowrank-sylv\[petsc\]"):
        import lowrank_sylv.bindings.petsc  # noqa: F401
