PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
MPI_ENV ?= .venv-mpi

.PHONY: demo test test-mpi lint bench clean

demo: $(VENV)/.core
	$(BIN)/lowrank-sylv example mimo

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -rs -n 2 --dist worksteal $(ARGS)

test-mpi: $(MPI_ENV)/.ready
	PATH="$(abspath $(MPI_ENV))/bin:$$PATH" python -m pytest -q -rs tests/bindings/test_petsc.py $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python examples/benchmarks/run.py $(ARGS)

clean:
	rm -rf .venv .venv-* build *.egg-info

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

# The import fails where the tests would only skip.
$(MPI_ENV)/.ready: pyproject.toml .ci/mpi-env
	PYTHON=$(PYTHON) .ci/mpi-env $(MPI_ENV)
	$(MPI_ENV)/bin/python -m pip install -q -e '.[petsc]' pytest
	$(MPI_ENV)/bin/python -c 'import mpi4py, petsc4py'
	touch $@

# A stamp named after an extra stands for that extra, installed.
$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
