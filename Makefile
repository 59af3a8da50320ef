PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Installing compiles nothing to bytecode, which is quicker so long as Python may keep what it later compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs install

demo: install
	$(BIN)/union-torch demo

test: install
	$(BIN)/python -m pytest --numprocesses=2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python docs/generate.py

# The stamp holds this folder and its pyproject.toml, so one environment can serve several checkouts in turn.
STAMP = { echo "$(CURDIR)"; cat pyproject.toml; }

install:
	@$(STAMP) | cmp -s - $(VENV)/installed || { \
		$(PYTHON) -c 'import sys; sys.exit("union-torch needs Python 3.11 or newer" if sys.version_info < (3, 11) else 0)' \
		&& $(PYTHON) -m venv $(VENV) \
		&& $(BIN)/python -m pip install --no-compile --editable '.[dev]' \
		&& $(STAMP) > $(VENV)/installed; }
