PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock

# The compilers that `plan` uses lie outside Python's path, so no other command can load them. Each
# is optional: they exist for Linux alone, and the tests that need one skip without it.
define install_compilers
	for platform in gpu tpu; do \
		$$($(1)/python -c "from uniopsd.tools.plan.hardware import install_command; print(install_command('$$platform'))") --quiet \
			|| echo "The $$platform compiler cannot be had, so plan and its tests do without it."; \
	done
endef

.PHONY: install quickstart study check test data test-newest lint docs lock

install: .venv/dev .venv/plan

quickstart: .venv/base
	$(BIN)/uniopsd train --config=quickstart

study: .venv/base
	$(BIN)/uniopsd prepare --config=alfworld_study
	$(BIN)/python -m benchmarks.study

# Tests of logic, which start no long runs. Keep `make check` under two minutes on two cores.
QUICK_TESTS := tests/config tests/console tests/credit tests/files tests/rollout tests/text \
	tests/test_layout.py tests/test_doc_pages.py \
	tests/cluster/test_cuda.py tests/envs/index tests/envs/test_rewards.py \
	tests/envs/test_dialogue.py tests/envs/test_household.py tests/learn/test_losses.py \
	tests/envs/scienceworld/test_protocol.py tests/tools/test_grid.py \
	tests/learn/test_teachers.py tests/methods/test_rules_of_rivals.py \
	tests/methods/test_peer_ratio.py \
	tests/model/test_packing.py tests/evaluation/test_intervals.py tests/evaluation/test_pairing.py \
	tests/sampling/test_block_manager.py tests/store/test_scoreboard.py

check: lint
	$(BIN)/pytest --quiet --numprocesses=2 --dist=loadfile $(QUICK_TESTS)

test: install lint
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

# The public part of the data that tests use. tests/data.py looks in the same place.
UNIOPSD_TEST_CACHE ?= $(HOME)/.cache/uniopsd-tests
UNIOPSD_TEST_DATA ?= $(UNIOPSD_TEST_CACHE)/data
PREPARE := $(BIN)/uniopsd prepare --data-only

data: .venv/base
	$(PREPARE) --config=alfworld_3b --config.env.data_dir="$(UNIOPSD_TEST_DATA)/alfworld"
	$(PREPARE) --config=webshop_3b --config.env.data_dir="$(UNIOPSD_TEST_DATA)/webshop" \
		--config.env.goals=human --config.env.title_nouns=words --config.eval.every=0
	$(BIN)/python -m tests.fetch_qwen "$(UNIOPSD_TEST_DATA)/qwen2.5"

# The newest releases, as pip gives them to a user. They need Python 3.12 or later.
NEWEST_PYTHON ?= $(firstword $(foreach x,14 13 12,$(shell command -v python3.$(x))) python3)
NEWEST := .venv/newest/bin

test-newest:
	$(NEWEST_PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "Set NEWEST_PYTHON to Python 3.12 or later.")'
	$(NEWEST_PYTHON) -m venv .venv/newest
	$(NEWEST)/pip install --quiet --upgrade --upgrade-strategy=eager --editable . hypothesis pytest pytest-xdist
	$(call install_compilers,$(NEWEST))
	$(NEWEST)/pytest --numprocesses=2 --dist=loadfile tests/model/test_kernels.py tests/cluster/test_devices.py \
		tests/tools/test_accelerators.py tests/tools/test_doctor.py tests/training/test_attention_choices.py

lint: .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/base
	$(BIN)/python scripts/config_reference.py > docs/reference/configuration.md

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

.venv/plan: requirements.lock | .venv/dev
	$(call install_compilers,$(BIN))
	touch $@

# TRL is only a benchmark's baseline, and has requirements of its own.
.venv/trl:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet torch==2.13.0 'trl==1.20.*'
