PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock

.PHONY: install quickstart study test test-newest lint docs lock

install: .venv/dev .venv/plan

quickstart: .venv/base
	$(BIN)/uniopsd train --config=quickstart

study: .venv/base
	$(BIN)/uniopsd prepare --config=alfworld_small
	$(BIN)/python -m benchmarks.study

test: install lint
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

# The newest releases, as pip gives them to a user. They need Python 3.12 or later.
NEWEST_PYTHON ?= $(firstword $(foreach x,14 13 12,$(shell command -v python3.$(x))) python3)
NEWEST := .venv/newest/bin

test-newest:
	$(NEWEST_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "Set NEWEST_PYTHON to Python 3.12 or later.")'
	$(NEWEST_PYTHON) -m venv .venv/newest
	$(NEWEST)/pip install --quiet --upgrade --upgrade-strategy=eager --editable . hypothesis pytest pytest-xdist
ifeq ($(shell uname -sm),Linux x86_64)
	$$($(NEWEST)/python -c 'from uniopsd.plan.hardware import install_command; print(install_command())') --quiet
endif
	$(NEWEST)/pytest --numprocesses=2 --dist=loadfile tests/model/test_kernels.py \
		tests/plan/test_accelerators.py tests/plan/test_doctor.py tests/training/test_attention_choices.py

lint: .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/base
	$(BIN)/python -m uniopsd.config.reference > docs/reference/configuration.md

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
	$(INSTALL) --no-deps openenv  # Tests start its server, which needs none of its web interface.
	touch $@ .venv/base

# The compilers that `plan` uses lie outside Python's path, so no other command can load them.
.venv/plan: requirements.lock | .venv/dev
ifeq ($(shell uname -sm),Linux x86_64)
	$$($(BIN)/python -c 'from uniopsd.plan.hardware import install_command; print(install_command())') --quiet
endif
	touch $@

# TRL is only a benchmark's baseline, and has requirements of its own.
.venv/trl:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet torch==2.13.0 'trl==1.20.*'
