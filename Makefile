PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-slow test-optimised wheel-check lint bench

demo: $(READY)
	$(BIN)/jaxopt-pricing demo $(if $(CHAIN),"$(CHAIN)")

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not runs_long"
	XLA_FLAGS="--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1" $(BIN)/pytest -q -n 2 --dist worksteal -m "slow and runs_long"

# The default methods as users get them, with XLA's optimisations on.
test-optimised: $(READY)
	XLA_FLAGS="" $(BIN)/pytest -q -n 2 -m "not slow" -k "test_reference_prices and not edges" tests/pricing

wheel-check: $(READY)
	.ci/check-wheel

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
