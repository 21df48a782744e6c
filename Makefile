PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-all wheel-check lint bench

demo: $(READY)
	$(BIN)/jaxopt-pricing demo $(if $(CHAIN),"$(CHAIN)")

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

wheel-check: $(READY)
	.ci/check-wheel

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
