PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: env demo test lint bench container-test slurm-test generated lock

env: $(READY)

$(READY): pyproject.toml requirements.lock requirements-dev.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -r requirements.lock -r requirements-dev.lock
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@

demo: $(READY)
	rm -rf demo/bids demo/out
	$(BIN)/bids-eegfmri-simulate demo/bids --preset demo
	$(BIN)/bids-eegfmri demo/bids demo/out participant --detect-spikes
	$(BIN)/bids-eegfmri demo/bids demo/out group
	@echo "Open $(CURDIR)/demo/out/sub-01.html"

test: $(READY)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

container-test:
	scripts/container-test.sh

slurm-test: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" scripts/slurm-test.sh

# boutiques.json and docs/options.md follow from the option definitions.
generated: $(READY)
	$(BIN)/python -m bids_eegfmri.cli.describe boutiques > boutiques.json
	$(BIN)/python -m bids_eegfmri.cli.describe options > docs/options.md

COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate
lock: $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(COMPILE) --output-file requirements.lock
	$(COMPILE) --extra dev --constraint requirements.lock --output-file requirements-dev.lock
