# Each target builds the environment it needs. Choose another with `make test PYTHON=... VENV=...`.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests pooled_bayes
WORKERS ?= 2
BYTECODE ?= --compile
BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST = $(ONE_THREAD) $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile \
	--no-loadscope-reorder --doctest-modules

.PHONY: demo test test-slow test-studies test-all docs notebooks lint clean

demo: $(VENV)/.has-package
	$(BIN)/pooled-bayes demo --nhanes --out demo --overwrite

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow and not study" $(TESTS)

# pyproject.toml says what these marks mean. pytest exits with 5 if no test in TESTS has the mark.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m "slow and not study" $(TESTS) || [ $$? = 5 ]

test-studies: $(VENV)/.has-test
	$(PYTEST) -m study $(TESTS) || [ $$? = 5 ]

test-all: test test-slow test-studies

# In a container the user is often root. The server still listens on localhost only, with a token.
notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab --allow-root notebooks

# The site's pages lie as they do in the repository, so that one link serves both.
docs: $(VENV)/.has-docs
	rm -rf build/pages && mkdir -p build/pages
	cp -r README.md CONTRIBUTING.md CITATION.cff docs models notebooks build/pages
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict --config-file docs/site/mkdocs.yml

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv .venv-* build demo .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.has-package: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"Python 3.11 or later is needed. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV). This takes a few minutes, once."
	$(BIN)/python -m pip install --quiet $(BYTECODE) --editable .
	@touch $@

$(VENV)/.has-test $(VENV)/.has-lint $(VENV)/.has-docs $(VENV)/.has-notebooks: $(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/python -m pip install --quiet $(BYTECODE) --editable '.[$*]'
	@touch $@
