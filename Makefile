# Each target makes its own .venv, with the versions in requirements.lock.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable

.PHONY: demo test lint bench lock

demo: .venv/.has-runtime
	$(BIN)/packwatch demo $(ARGS)

test: .venv/.has-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/.has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.has-dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

# Needs uv. ARGS=--upgrade moves to the newest versions.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml --output-file requirements.lock $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.has-runtime: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/.has-dev: pyproject.toml requirements.lock | $(BIN)/pip
	$(INSTALL) ".[dev]"
	@touch $@ .venv/.has-runtime
