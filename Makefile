PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bounds-check studies benchmarks

demo: $(VENV)/.installed
	@$(BIN)/python -c 'import bayesglm; df = bayesglm.datasets.load("ozone"); \
	print(bayesglm.select("ozone ~ (.)^2", data=df, family="poisson", seed=1).summary())'

test: $(VENV)/.installed-test
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/mypy

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build --strict

# Compiled code checks no index unless told to.
bounds-check: $(VENV)/.installed-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q tests/compilation/test_bounds.py

studies: $(VENV)/.installed
	$(BIN)/python -m benchmarks.studies $(ARGS)

benchmarks: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@
