PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-quick lint docs tpu

run: $(VENV)/.core
	$(BIN)/gfjax run H2O --xc lda,vwn --scheme gf-ex

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup

test-quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadgroup @tests/quick.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

tpu: $(VENV)/.core
	experiments/tpu_compile.sh $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.core
