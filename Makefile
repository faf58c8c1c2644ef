PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-slow soak bench screenshot lint install

demo: install
	@$(BIN)/gridtick demo field33 $(ARGS)

test: .venv/has-test
	$(BIN)/pytest -m "not slow and not alone" --numprocesses 2 --dist worksteal

test-slow: .venv/has-test
	$(BIN)/pytest -m "slow and not alone" --numprocesses 2 --dist worksteal
	$(BIN)/pytest -m alone

soak: .venv/has-test
	KILLS=50 $(BIN)/pytest -s -k kills_lose
	$(BIN)/python benchmarks/soak.py

bench: install
	$(BIN)/gridtick bench $(ARGS)

screenshot: .venv/has-test
	$(BIN)/python docs/screenshot.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

install: .venv/has-gridtick

.venv/has-pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridtick needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { echo "Python's venv module is incomplete. On Debian or Ubuntu: apt install python3-venv"; exit 1; }
	@touch $@

.venv/has-gridtick: .venv/has-pip pyproject.toml constraints.txt
	@echo "Installing gridtick into .venv (about a minute, once)"
	$(PIP) --editable .
	@touch $@

.venv/has-%: .venv/has-gridtick
	$(PIP) --editable '.[$*]'
	@touch $@
