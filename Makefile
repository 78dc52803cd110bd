# Each target works on a fresh machine that has Python 3.11 or later, and no MPI.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# `make test VENV=.venv-site MPI=` tests against the site's MPI, in place of the MPICH wheel.
MPI ?= mpich
PYTEST_OPTIONS ?= -n 2
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# pip does this for an ordinary install. Where Python may not write bytecode, each start gains.
BYTECODE = $(BIN)/python -m compileall -q nova_mpi

.PHONY: demo test lint test-oldest test-slurm clean

demo: $(VENV)/.installed
	mkdir -p demo
	$(BIN)/nova-mpi init wdm > demo/wdm.toml
	PATH="$(BIN):$$PATH" mpirun -n 2 nova-mpi run demo/wdm.toml \
		--set output.directory=output --set output.overwrite=true
	@echo "The summary picture is $(CURDIR)/demo/output/summary.png"

test: lint
	$(BIN)/pytest $(PYTEST_OPTIONS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With each dependency at exactly the lower bound that pyproject.toml gives it.
test-oldest: $(VENV)-oldest/.installed-oldest
	$(abspath $(VENV))-oldest/bin/pytest $(PYTEST_OPTIONS)

# Needs root, and Debian's slurm-wlm and munge.
test-slurm: $(VENV)/.installed-dev
	tests/slurm/with-cluster $(BIN)/pytest tests/slurm

clean:
	rm -rf build demo dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) ".$(if $(MPI),[$(MPI)])"
	$(BYTECODE)
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) ".[$(MPI:%=%,)dev]"
	$(BYTECODE)
	touch $@ $(VENV)/.installed

$(VENV)-oldest/.installed-oldest: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+"' $< | tr -d '"' | sed 's/>=/==/' > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
		--constraint $(@D)/bounds.txt --editable ".[$(MPI:%=%,)dev]"
	touch $@
