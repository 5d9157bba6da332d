# Every target makes the virtual environment that it needs. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install test lint bench reproduce

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras: $(VENV)/.has-report, .has-test, .has-lint
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

# Numba recompiles a kernel when its own file changes, but not when a function that it inlines does.
$(VENV)/.kernels: $(wildcard streamfilter/numerics/*.py streamfilter/inference/*.py streamfilter/tape/*.py) | $(BIN)/python
	@find streamfilter -name '*.nb[ic]' -delete
	@touch $@

install: $(VENV)/.has-all

test: $(VENV)/.has-test $(VENV)/.kernels
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

include deploy/kafka.mk
