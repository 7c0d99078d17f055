# Every target first sets up what it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
# Further arguments for pip, such as "-c .ci/oldest.txt".
PIP_OPTIONS ?=
BIN := $(VENV)/bin
# Python 3.11 stops at JAX 0.10.2. Only a later Python installs the newest JAX.
NEWEST_PYTHON := 3.15

.PHONY: demo install install-newest test test-all test-newest lint docs bench

demo: $(VENV)/.tables
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/manuscript.py

test: SELECTION := and not slow
# The workers occupy the cores, where BLAS and OpenMP threads that spin-wait are ten times slower.
test test-all: export OMP_NUM_THREADS := 1
test test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not user_options $(SELECTION)"
	XLA_FLAGS= $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "user_options $(SELECTION)"

install: $(VENV)/.test

install-newest test-newest: %-newest: | .python-$(NEWEST_PYTHON)
	$(MAKE) $* PYTHON=.python-$(NEWEST_PYTHON)/bin/python VENV=.venv-$(NEWEST_PYTHON)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.test
	$(BIN)/python benchmarks/run.py $(PARTS)

.python-$(NEWEST_PYTHON):
	micromamba create --yes --quiet --prefix ./$@ --channel conda-forge python=$(NEWEST_PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
