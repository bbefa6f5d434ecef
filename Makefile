BIN := .venv/bin
# The lab makes network namespaces, so whatever starts one runs as root.
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo --preserve-env=CI PYTHONDONTWRITEBYTECODE=1)

.PHONY: setup demo test lint bench

setup: .venv/.ready
	@scripts/system-packages lab

.venv/.ready: pyproject.toml
	scripts/make-venv
	@touch $@

.venv/.dev: .venv/.ready
	$(BIN)/pip install --quiet --editable '.[dev]'
	scripts/install-ryu $(BIN)/python
	@touch $@

demo: setup
	$(SUDO) $(BIN)/sluice demo

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: setup lint
	@scripts/system-packages test
	$(SUDO) $(BIN)/pytest $(ARGS)

bench: setup .venv/.dev
	$(SUDO) $(BIN)/python -m benchmarks $(ARGS)
