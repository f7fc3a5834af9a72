PYTHON ?= python3
# The version the tests run against. Only these virtual environments pin it.
TORCH = torch==2.13.0
BIN = .venv/bin

.PHONY: demo test check experiments

demo: .venv/package
	$(BIN)/python -m experiments.demo

test: .venv/dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

check: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs what experiments/ and the benchmarks need.
experiments: .venv/package
	$(BIN)/pip install -q -e ".[experiments,benchmarks,dask]"

.venv/package: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/package
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
