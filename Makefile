PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint docs notebooks bench accelerators figures

run: .venv/.product
	$(BIN)/jthp run quickstart

test: .venv/.development
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.development
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.development
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	cp build/docs/README.html build/docs/index.html

notebooks: .venv/.development
	$(BIN)/python docs/run_notebooks.py

bench: .venv/.product
	$(BIN)/python -m bench

accelerators: .venv/.product
	$(BIN)/python -m bench.accelerators

figures: .venv/.product
	$(BIN)/python -m docs.make_figures

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ .venv/.product
