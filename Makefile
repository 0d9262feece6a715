BIN := .venv/bin
EXTRAS := cholmod,crs,dask,formats,pandas,plot

.PHONY: demo test lint docs wheel lowest newest cold-start bench ratios setup

demo: .venv/.ready
	$(BIN)/cofactor fit cylinder bench_data/tower.xyz --sigma 0.015 --unit m

test: .venv/.ready-dev
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

lint: .venv/.ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.ready-dev
	$(BIN)/mkdocs build

# WAYS are as scripts/check_install.sh takes them.
wheel: .venv/.ready-dev
	scripts/check_install.sh $(WAYS)

# The main jobs on the declared lower bounds, for which PYTHON must be the oldest that is declared.
lowest: .venv/.ready-dev
	VERSIONS=lowest scripts/check_install.sh wheel:$(EXTRAS)

# The same on the newest Python and SuiteSparse of conda-forge, and the newest of all else.
newest: .venv/.ready-dev
	scripts/with_newest.sh scripts/check_install.sh wheel:$(EXTRAS)

# WHAT is as `cofactor precompile` takes it.
cold-start: .venv/.ready-dev
	$(BIN)/python -m scripts.cold_start $(WHAT)

# BENCH is a regular expression that chooses among the benchmarks.
bench: .venv/.ready-dev
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=same --show-stderr $(if $(BENCH),--bench '$(BENCH)')

ratios: .venv/.ready-dev
	$(BIN)/python -m benchmarks.ratios

setup:
	scripts/setup.sh dev
	@touch .venv/.ready .venv/.ready-dev

.venv/.ready: pyproject.toml
	@scripts/setup.sh formats,plot
	@touch $@

.venv/.ready-dev: pyproject.toml
	@scripts/setup.sh dev
	@touch $@ .venv/.ready
