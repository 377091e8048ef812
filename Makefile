# Each target makes the virtual environment if there is none, and installs only what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: example test lint notebooks bench wheel clean
.PRECIOUS: $(VENV)/installed-%

example: $(VENV)/installed
	$(BIN)/jaxvarma forecast data/shop.csv --holidays US --steps 7
	$(BIN)/jaxvarma fit data/us_rates.csv --order 1 1

test: $(VENV)/installed-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(TESTS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: $(VENV)/installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace --timeout 900 notebooks/*.ipynb

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

wheel: $(BIN)/python
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

clean:
	rm -rf $(VENV) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
