# Every target installs what it needs into .venv first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

.PHONY: sweep install install-cluster test test-system test-cluster soak trials lint docs bench constraints

sweep: $(INSTALLED)
	$(BIN)/episweep run ising-contact

install: $(INSTALLED)

install-cluster: $(VENV)/installed-cluster

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadgroup

test-system: $(INSTALLED)
	$(BIN)/pytest -m system

test-cluster: $(VENV)/installed-cluster
	$(BIN)/pytest -m cluster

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

bench: $(INSTALLED)
	@missed=0; for name in ising brownian dots network grid mixing cases scale; do \
		$(BIN)/python -m benchmarks.$$name || missed=1; done; exit $$missed

constraints: $(INSTALLED)
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file constraints.txt

# uv is much quicker than pip, but does not read pip's settings for mirrors.
install-extra = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode \
	-c constraints.txt -e ".[$(1)]" || $(BIN)/pip install --quiet -c constraints.txt -e ".[$(1)]"

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv
	$(call install-extra,dev)
	touch $@

$(VENV)/installed-cluster: $(INSTALLED) tests/cluster/system-packages.sh
	bash tests/cluster/system-packages.sh
	$(call install-extra,test-cluster)
	touch $@
