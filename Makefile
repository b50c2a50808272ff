PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLINK_VENV ?= $(VENV)-flink
PYTEST = $(BIN)/pytest -n 2 --dist worksteal $(TESTS)
BEAM_TESTS = tests/pipelines/executors $(wildcard tests/transforms/test_*.py) \
	tests/clusters/test_runners.py::test_the_portable_job_service_with_a_worker_pool
KERNELS := $(wildcard kpfcp_core/native/*.h kpfcp_core/native/*/*.[ch])

.PHONY: demo test test-slow test-clusters test-hosts test-flink test-slurm test-int8 test-lowest lint bench quality asan wheels install dev

demo: install
	$(BIN)/kpfcp demo

test: dev
	$(PYTEST) -m 'not slow' --ignore tests/clusters

test-slow: dev
	$(PYTEST) -m slow --ignore tests/clusters

test-clusters: dev
	$(PYTEST) tests/clusters

# Linux only. The test makes its hosts inside a network of its own, and needs no privileges.
test-hosts: dev
	unshare --user --map-root-user --net --mount sh -c \
		'ip link set lo up && KPFCP_OWN_NETWORK=1 $(BIN)/pytest tests/clusters/test_hosts.py'

# Linux only, with Java. PyFlink needs an older Beam, so the quick tests of Beam run on that too.
# The install compiles no bytecode, so Python must be free to keep what the tests import.
test-flink: $(FLINK_VENV)/.flink
	PYTHONPATH="$(CURDIR)" PYTHONDONTWRITEBYTECODE= bash .ci/own-network $(FLINK_VENV)/bin/pytest \
		-m 'not slow' $(or $(TESTS),$(BEAM_TESTS) tests/clusters/test_flink.py)

# Debian or Ubuntu, as root. Slurm is unpacked inside the environment, and not installed.
test-slurm: dev $(VENV)/slurm/.unpacked
	KPFCP_SLURM="$(VENV)/slurm" bash .ci/own-network $(BIN)/pytest tests/clusters/test_slurm.py

$(VENV)/slurm/.unpacked: .ci/slurm | $(BIN)/pip
	bash .ci/slurm $(@D)

# ARM runs under qemu, and VNNI through SIMDe. `-rs` names any instruction set that was skipped.
test-int8: dev
	$(BIN)/pytest -rs tests/kpfcp_core/native/test_int8.py

test-lowest:
	PYTHON=$(PYTHON) bash .ci/lowest $(TESTS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# SPEECH names a folder of clean speech; without it, the bundled clips are used.
bench: $(VENV)/.peers
	$(BIN)/python -m benchmarks $(if $(SPEECH),--speech "$(SPEECH)") $(PARTS)

# DATA names the folder of test data that docs/results.md describes.
quality: $(VENV)/.peers
	$(BIN)/python -m benchmarks.quality "$(DATA)" $(PARTS)

asan: dev
	bash .ci/asan $(BIN)

# For this system; on Linux it needs Docker. pesq is left out: its notice forbids distribution.
wheels: dev
	$(BIN)/cibuildwheel --output-dir wheelhouse

install: $(VENV)/.installed
dev: $(VENV)/.dev

$(BIN)/pip $(FLINK_VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "kpfcp needs Python 3.11 or later: name one, as in 'make demo PYTHON=python3.12'."; exit 1; }
	@command -v $(CC) >/dev/null && command -v $(CXX) >/dev/null || \
		{ echo "kpfcp needs a C and C++ compiler: 'apt install build-essential', or 'xcode-select --install'."; exit 1; }
	@$(PYTHON) -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' || \
		{ echo "kpfcp needs Python's C headers: 'apt install python3-dev'."; exit 1; }
	@$(PYTHON) -m venv $(@:/bin/pip=) || \
		{ echo "kpfcp needs Python's venv module: 'apt install python3-venv'."; exit 1; }

$(VENV)/.installed: pyproject.toml constraints.txt setup.py $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt setup.py $(KERNELS) | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dask,s3,gcp,dev]'
	@touch $@ $(VENV)/.installed

$(FLINK_VENV)/.flink: pyproject.toml $(wildcard constraints*.txt) setup.py $(KERNELS) | $(FLINK_VENV)/bin/pip
	awk -F== '!seen[$$1]++' constraints-flink.txt constraints.txt > $(@D)/constraints.txt
	$(@D)/bin/pip install --quiet --no-compile -c $(@D)/constraints.txt -e '.[flink]' \
		duckdb hypothesis psutil pytest werkzeug
	@touch $@

# The peer and the judges. Distill-MOS names torchaudio, and scores without it. Resemblyzer names
# webrtcvad, which webrtcvad-wheels replaces.
$(VENV)/.peers: $(VENV)/.dev
	$(BIN)/pip install --quiet -c constraints.txt librosa==0.11.0 webrtcvad-wheels==2.0.14.post1
	$(BIN)/pip install --quiet --no-deps distillmos==0.9.1 resemblyzer==0.1.4 xls-r-sqa==0.1.0
	@touch $@
