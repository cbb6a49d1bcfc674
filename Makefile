PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock

.PHONY: install quickstart test lint lock

install: .venv/dev .venv/plan

quickstart: .venv/base
	$(BIN)/uniopsd train --config=quickstart

test: install lint
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

lint: .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Run this in an environment that has passed the tests. Local versions such as +cpu are dropped.
lock:
	$(BIN)/python -m pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools \
		| sed 's/+.*//' > requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: setup.py requirements.lock | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/dev: setup.py requirements.lock | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/base

# The compilers that `plan` uses lie outside Python's path, so no other command can load them.
.venv/plan: requirements.lock | .venv/dev
ifeq ($(shell uname -sm),Linux x86_64)
	$$($(BIN)/python -c 'from uniopsd.run.plan.hardware import install_command; print(install_command())') --quiet
endif
	touch $@
