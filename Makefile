PYTHON ?= python3
# Requirements to add, as in: make test WITH=jax==0.7.2
WITH ?=
# One environment for each interpreter and each choice of WITH.
TAG := $(shell $(PYTHON) -c "import sys, zlib; w = '$(WITH)'; print('%d.%d' % sys.version_info[:2] + ('-%08x' % zlib.crc32(w.encode()) if w else ''))")
VENV ?= .venv-$(TAG)
BIN := $(VENV)/bin
OLDEST_JAX := 0.7.2

.PHONY: demo test test-oldest lint bench clean

demo: $(VENV)/has-core
	$(BIN)/python -m examples.lennard_jones

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

test-oldest:
	$(MAKE) test WITH="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)"

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-* results build dist

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('jqn needs Python 3.11 or newer: set PYTHON.')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(if $(filter core,$*),,[$*])" $(WITH)
	@touch $@
