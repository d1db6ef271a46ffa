PYTHON ?= python3
BIN := .venv/bin
# Container images often set this, and then each process that a test starts compiles the source again.
unexport PYTHONDONTWRITEBYTECODE
# The tests already keep every core busy, and OpenBLAS's own threads would spin while they wait.
quick test: export OPENBLAS_NUM_THREADS := 1

.PHONY: demo quick test lint bench

demo: .venv/.installed
	$(BIN)/affineswarm demo

quick: .venv/.installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal -m "not processes and not slow"

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 6 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers (crazyflow, RotorPy) get an environment of their own.
bench: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m hil.benchmarks --peers .venv-peers/bin/python $(BENCH)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/.installed

.venv-peers/.installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q crazyflow==0.4.0 rotorpy==3.0.0
	touch $@
