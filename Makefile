PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLD_TRITON := $(VENV)/triton-3.5.0
KERNEL_TESTS := tests/kernels $(patsubst %,tests/functional/test_%.py,log_union gmm_union marginal max_union hmm)

# Installing compiles nothing to bytecode, which is quicker so long as Python may keep what it later compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs site oldest oldest-triton install

demo:
	@$(call stamp,dev) | cmp -s - $(VENV)/installed || $(MAKE) --no-print-directory install EXTRA=demo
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

site: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Runs the kernels' tests with every dependency at its lower bound, in an environment of its own.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --no-compile --editable . hmmlearn pytest pytest-xdist scipy \
		$$(sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml)
	$(VENV)-oldest/bin/python -m pytest --numprocesses=2 $(KERNEL_TESTS)

# Compiles every kernel with the Triton that the oldest torch brings.
oldest-triton: install
	test -d $(OLD_TRITON) || $(BIN)/python -m pip install --quiet --no-compile --no-deps --target $(OLD_TRITON) triton==3.5.0
	PYTHONPATH=$(OLD_TRITON) $(BIN)/python benchmarks/triton_resources.py --presets any digits enhancer --targets sm_90 \
		--out $(OLD_TRITON)/resources.csv

# The stamp holds the extra, this folder and its pyproject.toml, so one environment can serve several checkouts in turn.
EXTRA := dev
stamp = { echo "$(1) $(CURDIR)"; cat pyproject.toml; }
STAMP = $(call stamp,$(EXTRA))

install:
	@$(STAMP) | cmp -s - $(VENV)/installed || { \
		$(PYTHON) -c 'import sys; sys.exit("union-torch needs Python 3.11 or newer" if sys.version_info < (3, 11) else 0)' \
		&& $(PYTHON) -m venv $(VENV) \
		&& $(BIN)/python -m pip install --quiet --no-compile --editable '.[$(EXTRA)]' \
		&& $(STAMP) > $(VENV)/installed; }
