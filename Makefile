PYTHON ?= python3
VENV ?= .venv
FUZZ_S ?= 180
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
SOURCES := $(sort $(shell find api core daemon sim_source -name '*.py' -o -path '*/static/*') $(wildcard deploy/examples/*.*))

# A strict editable install links each file, so it is redone when the list of files changes.
INSTALLED := $(VENV)/installed-$(firstword $(shell echo $(SOURCES) | cksum))

.PHONY: demo test test-quick test-long test-all ros-peer lint benchmarks soak fuzz install constraints clean

demo: install
	$(BIN)/thetamle demo --frames 300

# Many of the tests that start processes mostly wait, so `make test` has more workers than cores.
test: CHOICE := -m "not long" --numprocesses 4
test-quick: CHOICE := -m "not long and not slow" --quick -rfE --numprocesses 2
test-long: CHOICE := -m long --numprocesses 2
test-all: test test-long

# The kernels and the bytecode are compiled once, or each worker and each command would do it.
test test-quick test-long: export PYTHONDONTWRITEBYTECODE :=
test test-quick test-long: install $(VENV)/dev-tools
	$(BIN)/python -c 'from thetamle.core.warm_up import compile_kernels; compile_kernels()'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --dist worksteal $(CHOICE)

# A real ROS 2 node for the tests to publish to. It is no official build, so it is kept apart.
ros-peer: $(VENV)/ros-peer/ready

lint: install $(VENV)/dev-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: install $(VENV)/dev-tools ros-peer
	for name in detector joint hard_frames sieve arrays space_time waveforms processors thresholds sdp daemon overload mmwave tracks cluster; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/$$name.py || exit; done

soak: install
	$(BIN)/python benchmarks/soak.py 30

fuzz: install $(VENV)/dev-tools
	$(PIP) atheris
	for name in message packets capture pcap mat tags cfg script log json lua recording configuration key; do \
		$(BIN)/python tests/fuzz/run.py $$name $(FUZZ_S) || exit; done

install: $(INSTALLED)

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet '.[dev]'
	build/newest/bin/python -m pip list --format=freeze --exclude pip --exclude thetamle > constraints.txt
	rm -rf build/newest

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "thetamle needs Python 3.11 or newer: try make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a minute or two."
	$(PIP) --config-settings editable_mode=strict --editable .
	@rm -f $(VENV)/installed-* && touch $@

$(VENV)/ros-peer/ready: tests/support/ros_peer.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --no-deps --requirement $<
	@touch $@

$(VENV)/dev-tools: pyproject.toml constraints.txt | $(INSTALLED)
	$(PIP) --config-settings editable_mode=strict --editable '.[dev]'
	@touch $@
