PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

KERNELS := kernels-single kernels-double
LOWEST ?= .venv/lowest
QUICK_TESTS ?= tests/files tests/test_cli_inspect.py tests/test_cli_solve.py tests/experiments/test_access_points.py tests/training/test_module.py

.PHONY: demo test test-lowest lint wheel docs benchmark $(KERNELS)

demo: .venv/.user
	TORCH_QMIMO_COMPILE=always $(BIN)/python -m scripts.evidence.demo

# Both pytest workers would otherwise compile every kernel. The checks take turns beside the compilers.
test: .venv/.developer
	$(MAKE) --jobs 3 $(KERNELS) lint docs wheel
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

# Each dependency at the lowest version that pyproject.toml allows, but for torch, which constraints.txt pins.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -nE '/^dependencies/,/^]/s/ *"([a-z0-9]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml | grep -v '^torch=' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet -c constraints.txt -c $(LOWEST)/lowest.txt --editable . hypothesis pytest
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest $(QUICK_TESTS)

$(KERNELS): kernels-%: .venv/.user
	OMP_NUM_THREADS=1 $(BIN)/qmimo compile --precision $*

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: .venv/.developer
	bash scripts/maintenance/check_install.sh $(BIN)/python

docs: .venv/.docs
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.maintenance.site

benchmark: .venv/.developer
	$(BIN)/python -m scripts.evidence.benchmark

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast]'
	touch $@

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	touch $@

.venv/.developer: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[fast,sionna,deepmimo,docs,dev]'
	touch $@ .venv/.user .venv/.docs
