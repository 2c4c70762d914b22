PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow test-all lint docs bench meshes test-package test-lowest

demo: .venv/.installed
	$(BIN)/fem-epi run examples/quickstart.toml --out results/quickstart --overwrite

test: .venv/.installed-dev
	$(BIN)/pytest -q -n auto -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -q -n auto -m slow

test-all: test test-slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(ONLY) $(if $(OUTLINE),--outline $(OUTLINE))

meshes: .venv/.installed
	$(BIN)/python meshes/make.py

test-package:
	PYTHON=$(PYTHON) bash tests/package.sh

test-lowest:
	PYTHON=$(PYTHON) bash tests/lowest.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/.installed
