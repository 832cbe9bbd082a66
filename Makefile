# Each target makes its own environment in .venv. Without make, see "Install" in README.md.
PYTHON ?= python3
BIN := .venv/bin
# Installing skips byte-compilation to save time, so let Python keep what it compiles on use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick-test lint docs

demo: .venv/installed
	@echo "This fits only the young stands, to show the way. The full example is experiments/pines.toml."
	$(BIN)/calibrate run experiments/demo.toml --out runs/demo

test: .venv/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4

quick-test: .venv/installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 -m "not slow"

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
