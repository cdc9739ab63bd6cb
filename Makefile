# Every target installs what it needs into .venv first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
PEERS := .venv-bench
OLDEST := .venv-oldest

.PHONY: sweep install install-cluster test test-system install-oldest test-oldest soak trials \
	test-cluster lint docs install-site site bench bench-scaling constraints

sweep: $(INSTALLED)
	$(BIN)/episweep run ising-contact

install: $(INSTALLED)

install-cluster: $(VENV)/installed-cluster

install-site: $(VENV)/installed-site

install-oldest: $(OLDEST)/installed

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup

test-system: $(INSTALLED)
	$(BIN)/pytest -m system -n 2 --dist loadgroup

test-cluster: $(VENV)/installed-cluster
	$(BIN)/pytest -m cluster

# ONLY narrows the quick tests, as CI does.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 --dist loadgroup $(ONLY)
	$(OLDEST)/bin/pytest -m system tests/sweeps/cluster/test_embedded.py -k default_sweep
	$(OLDEST)/bin/pytest -m system tests/sweeps/cluster/test_session.py -k token
	OLDEST_PYTHON=$(abspath $(OLDEST))/bin/python $(BIN)/pytest -m oldest tests/test_versions.py

soak: $(VENV)/installed-cluster
	$(BIN)/pytest -m soak -s

trials: $(INSTALLED)
	$(BIN)/pytest -m trial -s

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	$(BIN)/python -m tests.docs.tables

site: $(VENV)/installed-site
	$(BIN)/python -m docs._site

bench: $(PEERS)/installed
	@missed=0; for name in "" .sweeps.startup .compiling; do \
		$(PEERS)/bin/python -m benchmarks$$name || missed=1; echo; done > benchmarks.md; \
		cat benchmarks.md; exit $$missed

bench-scaling: $(INSTALLED)
	@missed=0; for name in brownian dots network grid lattices mixing changes limits cases samplers \
		scale floors sweeps.reach; do \
		$(BIN)/python -m benchmarks.$$name || missed=1; done; exit $$missed

constraints: $(INSTALLED)
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file constraints.txt

# uv is much quicker than pip, but does not read pip's settings for mirrors.
install-into = $(1)/bin/uv pip install --quiet --python $(1)/bin/python --compile-bytecode \
	-c constraints.txt $(2) || $(1)/bin/pip install --quiet -c constraints.txt $(2)
create = $(PYTHON) -m venv $(1) && $(1)/bin/pip install --quiet uv

$(INSTALLED): pyproject.toml constraints.txt
	$(call create,$(VENV))
	$(call install-into,$(VENV),-e ".[dev]")
	touch $@

$(VENV)/installed-cluster: $(INSTALLED) tests/cluster/system-packages.sh
	bash tests/cluster/system-packages.sh
	$(call install-into,$(VENV),-e ".[test-cluster]")
	touch $@

$(VENV)/installed-site: $(INSTALLED)
	$(call install-into,$(VENV),-e ".[site]")
	touch $@

$(PEERS)/installed: pyproject.toml constraints.txt benchmarks/peers.txt
	$(call create,$(PEERS))
	$(call install-into,$(PEERS),-e ".[s3]" -r benchmarks/peers.txt)
	touch $@

$(OLDEST)/installed: $(INSTALLED)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python --compile-bytecode \
		--resolution lowest-direct -e ".[watch]"
	$(BIN)/uv pip install --quiet --python $(OLDEST)/bin/python hypothesis pytest pytest-xdist
	touch $@
