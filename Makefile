PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -q -n 2

.PHONY: demo test test-slow test-optimised test-exhaustive test-all wheel-check lint docs studies bench

demo: $(READY)
	$(BIN)/jaxopt-pricing demo $(if $(CHAIN),"$(CHAIN)")

test: $(READY)
	$(PYTEST) --dist loadfile -m "not slow" --most-compilations 320

test-slow: $(READY)
	$(PYTEST) --dist loadfile -m "slow and not optimised and not exhaustive"

# With XLA's optimisations on, as users have them.
test-optimised: $(READY)
	XLA_FLAGS="" $(PYTEST) --dist loadfile -k "(optimised and not exhaustive) or (test_reference_prices and not slow)"

test-exhaustive: $(READY)
	XLA_FLAGS="" $(PYTEST) --dist loadfile -m exhaustive

test-all: test test-slow test-optimised test-exhaustive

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
