PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-kernel lint docs notebooks bench

demo: $(VENV)/.has-core
	$(BIN)/bucy demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m slow

test-kernel: $(VENV)/.has-test
	$(PYTEST) -m "not slow" tests/engine

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python src

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-dev
	$(BIN)/python notebooks/refresh.py $(NOTEBOOKS)

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/run.py $(PARTS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable \
		".$(if $(filter core,$*),,[$*])"
	touch $@
