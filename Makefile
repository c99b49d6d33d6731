PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint wheel benchmark

demo: .venv/.user
	$(BIN)/qmimo compare --out results/demo

test: lint wheel
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.developer
	bash scripts/check_install.sh $(BIN)/python

benchmark: .venv/.developer
	$(BIN)/python -m scripts.benchmark

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast]'
	touch $@

.venv/.developer: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast,sionna,deepmimo,dev]'
	touch $@ .venv/.user
