PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# The tested versions for this Python, if there are any. Pass CONSTRAINTS= for the newest of everything.
CONSTRAINTS ?= $(wildcard constraints/$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")').txt)
INSTALL := $(BIN)/pip install --quiet $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS))
PYTEST := $(BIN)/pytest -q -n 2

.PHONY: demo test test-slow test-optimised test-wide test-exhaustive test-all wheel-check lint docs studies bench

demo: $(READY)
	$(BIN)/jaxopt-pricing demo $(if $(CHAIN),"$(CHAIN)")

test: $(READY)
	$(PYTEST) --dist loadfile -m "not slow" --most-compilations 300

test-slow: $(READY)
	$(PYTEST) --dist loadfile -m "slow and not optimised and not exhaustive"

# The long runs with XLA's cheaper optimisations on, and the reference prices with all of them, as users have them.
test-optimised: $(READY)
	XLA_FLAGS="$$($(BIN)/python tests/xla_flags.py 1)" $(PYTEST) --dist loadfile -m "optimised and not exhaustive"
	XLA_FLAGS="" $(PYTEST) -m "not slow" -k "test_reference_prices"

# The program that a GPU would run.
test-wide: $(READY)
	JAXOPT_PRICING_BLOCK_MB=40000 $(PYTEST) -m "not exhaustive" -k "test_reference_prices"

test-exhaustive: $(READY)
	XLA_FLAGS="" $(PYTEST) --dist loadfile -m exhaustive

test-all: test test-slow test-optimised test-wide test-exhaustive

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
	$(INSTALL) --editable ".[studies]"
	$(BIN)/jupyter-execute --inplace examples/*.ipynb

bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

$(READY): pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable ".[dev]"
	touch $@
