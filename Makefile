BIN := .venv/bin

.PHONY: demo test lint bench setup

demo: .venv/.ready
	$(BIN)/cofactor fit cylinder bench_data/tower.xyz --sigma 0.015

test: .venv/.ready-dev
	$(BIN)/python -m pytest -q

lint: .venv/.ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# BENCH is a regular expression that chooses among the benchmarks.
bench: .venv/.ready-dev
	$(BIN)/asv machine --yes >/dev/null
	$(BIN)/asv run --python=same --show-stderr $(if $(BENCH),--bench '$(BENCH)')

setup:
	scripts/setup.sh dev
	@touch .venv/.ready .venv/.ready-dev

.venv/.ready: pyproject.toml
	@scripts/setup.sh
	@touch $@

.venv/.ready-dev: pyproject.toml
	@scripts/setup.sh dev
	@touch $@ .venv/.ready
