PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# Tests run side by side, and BLAS threads that compete for the cores slow a fit tenfold.
test test-fast: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-fast bench lint lock kernels servers services

demo: $(VENV)/product
	$(BIN)/aisleway demo

# The cluster's tests mostly wait, in real time, so the others run beside them and give way.
test:
	$(MAKE) --jobs 3 lint servers kernels
	mkdir -p build
	$(BIN)/pytest tests/cluster -p no:cacheprovider >build/cluster-tests.log 2>&1 & cluster=$$!; \
	nice $(BIN)/pytest --ignore tests/cluster --numprocesses 3 --dist loadfile; others=$$?; \
	wait $$cluster; cluster=$$?; cat build/cluster-tests.log; test $$cluster$$others = 00

test-fast: kernels
	$(BIN)/pytest -m "not server and not slow" --numprocesses 2 --dist loadfile

# About fifteen minutes. `make bench BENCH="kb_per_device warm_start_s"` measures only those.
bench: servers kernels
	$(BIN)/python -m benchmarks.speed $(BENCH)

kernels: $(VENV)/development
	$(BIN)/python -m tests.kernels

# Mosquitto, Kafka and InfluxDB on loopback, until Ctrl-C.
services: $(VENV)/development servers
	$(BIN)/python -m tests.cluster.services

servers:
	sh testbed/install-servers.sh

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
