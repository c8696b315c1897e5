PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint lock servers services

demo: $(VENV)/product
	$(BIN)/aisleway demo

test: lint servers
	$(BIN)/pytest

# Mosquitto, Kafka and InfluxDB on loopback, until Ctrl-C.
services: $(VENV)/development servers
	$(BIN)/python -m tests.cluster.services

servers:
	sh tests/install-servers.sh

lint: $(VENV)/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Pins every dependency, for every platform, by name and version only.
lock: $(VENV)/development
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --no-header --no-annotate \
		--quiet --output-file requirements.lock

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/product: pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint requirements.lock --editable .
	touch $@

$(VENV)/development: pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[dev,gateway,kafka]"
	touch $@
