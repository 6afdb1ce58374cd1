# Each target installs what it needs into a virtual environment of its own making.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test reference slow lowest lint docs notebooks benchmark clean

demo: $(VENV)/has-package
	@$(BIN)/jc-jax demo

# The test processes share what they compile.
test reference slow: export JAX_COMPILATION_CACHE_DIR = $(abspath $(VENV))/compiled
test reference slow: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0.2
test reference slow: export OPENBLAS_NUM_THREADS = 1
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test: $(VENV)/has-test
	$(PYTEST)

# The slow comparisons with independent fits. `slow` runs them too.
reference: $(VENV)/has-test
	$(PYTEST) -m reference

slow: $(VENV)/has-dev
	$(PYTEST) -m slow
	$(PYTEST) --doctest-modules jc_jax
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) --nbmake --nbmake-timeout 1200 notebooks

# The oldest libraries that pyproject.toml allows, in an environment apart. Use Python 3.11.
LOWEST ?= $(VENV)/lowest
lowest: export OPENBLAS_NUM_THREADS = 1
lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--editable '.[test]'
	$(LOWEST)/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile -m '' $(LOWEST_TESTS)

LOWEST_TESTS = tests/test_libraries.py tests/runtime/test_resources.py tests/data/test_re*.py \
	tests/runtime/test_cache.py tests/resampling/test_remote.py

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build: a dead link, a page outside the navigation, a malformed docstring.
docs: $(VENV)/has-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site
	@echo 'The manual is site/index.html'

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter lab notebooks

# PARTS picks some of it: make benchmark PARTS="replicates demo"
benchmark: $(VENV)/has-package
	$(BIN)/python -m benchmarks $(PARTS)

clean:
	rm -rf $(VENV) build dist site

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"jc-jax needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
		--editable '.$(if $(filter package,$*),,[$*])'
	@touch $@
