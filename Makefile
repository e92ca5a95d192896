# The first of these that suits makes the environment. To choose: make PYTHON=/path/to/python
PYTHON ?= python3 python3.13 python3.12 python3.11 python3.14
SUITS := import sys, ensurepip; sys.exit(not (3, 11) <= sys.version_info < (3, 15))
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?=
FAULTS ?= 30
SEED ?= 0
# Three workers on two cores, since the tests that start Flower spend much of their time waiting.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 3 --strict-markers -ra

export FLWR_TELEMETRY_ENABLED := 0
export FLWR_DISABLE_UPDATE_CHECK := 1
export RAY_USAGE_STATS_ENABLED := 0

.PHONY: run test lint install dev test-long test-studies test-faults test-docker proto

run: install  ## Train; pass overrides as ARGS="rounds=5"
	$(BIN)/relayfl run $(ARGS)

test: dev  ## Every test that is not marked long
	$(PYTEST) --dist worksteal -m "not long" $(ARGS)

test-long: dev  ## All the rest, with the studies. A free worker takes the next test
	$(PYTEST) --dist load --maxschedchunk 1 -m long $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-studies: dev  ## Only that part of test-long: every study at its smallest
	$(PYTEST) -n 0 tests/test_every_study.py $(ARGS)

test-faults: dev  ## Takes over an hour; see docs/testbed.md
	FAULTS=$(FAULTS) SEED=$(SEED) $(BIN)/python -m pytest -s tests/by_hand/fault_campaign.py $(ARGS)

test-docker: dev  ## Needs root and Debian; see docs/testbed.md
	PYTHONPATH=tests/support $(BIN)/python tests/by_hand/docker_trial.py $(ARGS)

proto: dev
	$(BIN)/python -m grpc_tools.protoc -I. --python_out=. --pyi_out=. --grpc_python_out=. relay/relay.proto

install: $(VENV)/.installed
dev: $(VENV)/.dev

$(BIN)/pip:
	@for python in $(PYTHON); do \
	  if "$$python" -c '$(SUITS)' 2>/dev/null; then exec "$$python" -m venv $(VENV); fi; \
	done; \
	echo "relayfl needs Python 3.11 to 3.14 with venv, and none of these is: $(PYTHON)." >&2; \
	echo "Install one (Debian, Ubuntu: apt install python3-venv), or: make PYTHON=/path/to/python" >&2; \
	exit 1

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV). PyTorch is large, so this takes a few minutes."
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
