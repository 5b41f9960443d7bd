# Each target sets up what it needs in $(VENV) first.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-device lint docs benchmarks

demo: $(VENV)/.examples
	$(BIN)/python examples/indian_pines.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

# Also the tests that take long to compile.
test-all: export QIMCH_SLOW = 1
test-all: test

# What may differ on an accelerator, on JAX's default device. One process, as each would claim it.
test-device: $(VENV)/.test
	QIMCH_SLOW=1 $(BIN)/python -m pytest tests/test_device.py $(ARGS)

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/site. Any warning is an error.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

benchmarks: $(VENV)/.bench
	for name in start speed weights certificates noise missing large waits paper scenes faults fields mixed models ablations; do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
