PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet

.PHONY: demo compile test lint docs bounds-check studies benchmarks

demo: $(VENV)/.installed
	@$(BIN)/python -c 'import bayesglm; df = bayesglm.datasets.load("ozone"); \
	print(bayesglm.select("ozone ~ (.)^2", data=df, family="poisson", seed=1).summary())'

# The tests keep every core busy, so the threads of BLAS would only wait for each other.
compile test bounds-check: export OMP_NUM_THREADS = 1
compile test bounds-check: export OPENBLAS_NUM_THREADS = 1

# Bytecode too, as many tests start a new process, which may be unable to keep it.
compile: $(VENV)/.installed-test
	$(BIN)/python -m compileall -q bayesglm
	$(BIN)/python tests/support/warm_up.py

test: compile
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal --durations 15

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
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(INSTALL) --editable '.[test]'
	touch $@
