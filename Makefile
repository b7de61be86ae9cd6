PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs wheel-check studies benchmarks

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

wheel-check: $(VENV)/.installed-test
	.ci/check-install $(BIN)/python wheel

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
