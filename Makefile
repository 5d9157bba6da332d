# Every target makes the virtual environment that it needs. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install test test-long lint docs bench reproduce

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras: $(VENV)/.has-report, .has-test, .has-lint
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

install: $(VENV)/.has-all

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m "not long"

test-long: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m long

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-test
	$(BIN)/python -m docs.write_api

# `particles` needs NumPy 1, so it has an environment of its own.
build/particles/bin/python:
	$(PYTHON) -m venv build/particles
	$@ -m pip install --quiet particles==0.4 "numpy<2"

# So has NumPyro, whose JAX is large and of no other use here.
build/numpyro/bin/python:
	$(PYTHON) -m venv build/numpyro
	$@ -m pip install --quiet numpyro==0.22.0

# Most of these read real trades from the folder in STREAMFILTER_SAMPLE_DATA.
BENCHMARKS ?= live first_run speed kernels fm steadiness forecasts value replay_loop convert samplers cluster
bench: $(VENV)/.has-bench build/particles/bin/python build/numpyro/bin/python
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

STUDIES ?= accuracy fm_accuracy fm filters osv glarma coverage calibration
reproduce: $(VENV)/.has-test
	set -e; for name in $(STUDIES); do $(BIN)/python -m studies.$$name; done

include deploy/kafka.mk

# Each symbol is drawn from another model, which the scores and Bayes factors should then pick out.
.PHONY: demo
demo: $(VENV)/.has-report
	$(BIN)/replay simulate --model fm,osv,aop --symbols SIM-FM,SIM-OSV,SIM-AOP --trades 15000 --mean-wait 1.56 \
		--out build/demo/ticks.csv --truth build/demo/truth.json
	$(BIN)/replay build/demo/ticks.csv --tz America/New_York \
		--out build/demo/estimates.parquet --summary build/demo/summary.json --report build/demo/report.html
	@echo "Open $(CURDIR)/build/demo/report.html in a browser."
