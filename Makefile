PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -q -n 2

.PHONY: demo test test-slow test-all test-optimised wheel-check lint docs studies bench

demo: $(READY)
	$(BIN)/jaxopt-pricing demo $(if $(CHAIN),"$(CHAIN)")

test: $(READY)
	$(PYTEST) --dist loadfile -m "not slow" --most-compilations 320

test-slow: $(READY)
	$(PYTEST) --dist loadfile -m "slow and not exhaustive"

test-all: $(READY)
	$(PYTEST) --dist loadfile

# The default methods as users get them, with XLA's optimisations on.
test-optimised: $(READY)
	XLA_FLAGS="" $(PYTEST) -m "not slow" -k test_reference_prices tests/pricing

wheel-check: $(READY)
	.ci/check-wheel

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/mkdocs build

studies: $(READY)
	$(BIN)/pip install --quiet --editable ".[studies]"
	$(BIN)/jupyter-execute --inplace examples/*.ipynb

bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
