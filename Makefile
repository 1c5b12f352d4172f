PYTHON ?= python3
# Requirements to add, as in: make test WITH=jax==0.7.2
WITH ?=
# One environment for each interpreter and each choice of WITH.
TAG := $(shell $(PYTHON) -c "import sys, zlib; w = '$(WITH)'; print('%d.%d' % sys.version_info[:2] + ('-%08x' % zlib.crc32(w.encode()) if w else ''))")
VENV ?= .venv-$(TAG)
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
OLDEST_JAX := 0.7.2
# The first seed and the number of generated programs.
PROGRAMS ?= 0 1000
# The first seed and the number of random programs for the native back end.
SEEDS ?= 0 1000
# The first function of the sweep, and the stride.
SWEEP ?= 0 1
CUDA ?= cuda12

.PHONY: demo test test-long test-all test-oldest test-gpu test-native test-programs test-sweep lint docs pictures bench bench-gpu bench-launches clean

demo: $(VENV)/has-core
	$(BIN)/python -m examples.lennard_jones

test: $(VENV)/has-test
	$(PYTEST) -m "not long" $(ARGS)

test-long: $(VENV)/has-test
	$(PYTEST) -m long $(ARGS)

test-all: $(VENV)/has-test
	$(PYTEST) $(ARGS)

test-oldest:
	$(MAKE) test WITH="jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)"

test-gpu: $(VENV)/has-test $(VENV)/has-$(CUDA)
	$(BIN)/python -m pytest --device gpu $(ARGS)

# The native back end's tests, with its code held to AVX2 and then to baseline x86-64.
test-native: $(VENV)/has-test
	PYTHONPATH=tests $(BIN)/python -m native.random_programs $(SEEDS)
	JQN_CPU=haswell $(PYTEST) tests/native
	JQN_CPU=x86-64 $(PYTEST) tests/native

test-programs: $(VENV)/has-test
	PYTHONPATH=tests $(BIN)/python -m programs.runner $(PROGRAMS)

test-sweep: $(VENV)/has-test
	PYTHONPATH=tests $(BIN)/python -m programs.sweep $(SWEEP)

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/zensical build --strict --clean

pictures: $(VENV)/has-plot
	$(BIN)/python docs/pictures.py

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-gpu: $(VENV)/has-bench $(VENV)/has-$(CUDA)
	$(BIN)/python -m benchmarks gpu $(ARGS)

# The plug-in must match JAX's version, and has an environment of its own: without a card, it
# makes JAX warn.
bench-launches:
	$(MAKE) VENV=$(VENV)-launches $(VENV)-launches/has-bench
	v=$$($(VENV)-launches/bin/python -c "import jax; print(jax.__version__)"); \
	$(VENV)-launches/bin/python -m pip install --quiet ".[launches]" jax-cuda13-pjrt==$$v jax-cuda13-plugin==$$v
	$(VENV)-launches/bin/python -m benchmarks launches --dtype float32

clean:
	rm -rf .venv-* results build dist

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('jqn needs Python 3.11 or newer: set PYTHON.')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(if $(filter core,$*),,[$*])" $(WITH)
	@touch $@
