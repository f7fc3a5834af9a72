PYTHON ?= python3
# The version the tests run against. Only these virtual environments pin it.
TORCH = torch==2.13.0
BIN = .venv/bin
# In a variable, because `call` splits its arguments at commas.
EXPERIMENT_EXTRAS = experiments,benchmarks,dask
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist worksteal
# Compiling every installed module takes over a minute, so Python compiles those it imports, and keeps them.
unexport PYTHONDONTWRITEBYTECODE
# The installer's output is shown only if it fails.
install = @$(BIN)/pip install --no-compile $(1) >.venv/install.log 2>&1 || { tail -n 30 .venv/install.log; exit 1; }

.PHONY: demo test test-slow gpu-check check experiments results

demo: .venv/package
	@$(BIN)/python -m experiments.demo

test: .venv/dev
	$(PYTEST)

# The checks at full length. Run it after changing a sampler, the device path or the tiles.
test-slow: .venv/dev
	$(PYTEST) -m slow

# The device tests and a table of timings. It needs a CUDA GPU.
gpu-check: .venv/dev
	@$(BIN)/python -m experiments.gpu

check: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs what experiments/ and the benchmarks need.
experiments: .venv/package
	$(call install,-e ".[$(EXPERIMENT_EXTRAS)]")

# Reruns whatever the manual shows that has no result from today's package. From nothing, it takes hours.
results: experiments
	$(BIN)/python -m experiments.report
	$(BIN)/python -m experiments.pictures

.venv/package: pyproject.toml
	@echo "Installing torch_golf and its libraries in .venv; the first time takes a few minutes."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(call install,$(TORCH))
	$(call install,-e .)
	@touch $@

.venv/dev: .venv/package
	@echo "Installing the test tools."
	$(call install,-e ".[dev]")
	@touch $@
