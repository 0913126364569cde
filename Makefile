PYTHON ?= python3
BIN := .venv/bin

# Setuptools warns that a folder could shadow the package. Ours install under `dagster_quasi`, so none can.
INSTALL := PYTHONWARNINGS='ignore:Editable installation' $(BIN)/python -m pip install --quiet

.PHONY: demo test test-system test-all lint bench docs docs-serve docs-refresh

demo: .venv/.core
	$(BIN)/quasi demo

# Two workers with one numerical thread each: more of either only competes with the runs that the tests start.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --maxschedchunk 1

test: .venv/.dev
	$(PYTEST) -m 'not system'

test-system: .venv/.dev .venv/.dbt
	$(PYTEST) -m system

test-all: test test-system

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make bench` times the product; `make bench WHICH='*_coverage'` runs other scripts of benchmarks/.
WHICH ?= *_speed
bench: .venv/.dev
	@for script in benchmarks/$(WHICH).py; do echo "## $$script"; $(BIN)/python $$script || exit 1; done

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

docs-serve: .venv/.docs
	$(BIN)/mkdocs serve

# Runs the tutorial, and rewrites the outputs and pictures that the manual shows.
docs-refresh: .venv/.dev
	$(BIN)/python docs/refresh.py --pictures

# Dagster's packages pin each other. If one is released ahead of the rest, an older pip searches for many minutes.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(INSTALL) 'pip>=26'

.venv/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[docs]'
	touch $@ .venv/.core

.venv/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.core

# dbt's pins clash with mypy's, so it has an environment of its own, which borrows all the rest from ours.
# dbt 1.12 downloads a parser while it installs, which a secure server can't.
SITE := -c 'import site; print(site.getsitepackages()[0])'
.venv/.dbt: .venv/.dev
	$(BIN)/python -m venv --clear --without-pip .venv/dbt
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE))')" > "$$(.venv/dbt/bin/python $(SITE))/shared.pth"
	.venv/dbt/bin/python -m pip install --quiet --no-warn-conflicts dagster-dbt dbt-duckdb 'dbt-core<1.12'
	touch $@ .venv/.docs
