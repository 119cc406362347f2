PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs tpu

run: .venv/.core
	$(BIN)/gfjax run H2O --xc lda,vwn --scheme gf-ex

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

tpu: .venv/.core
	experiments/tpu_compile.sh $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.core
