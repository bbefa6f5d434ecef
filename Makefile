BIN := .venv/bin
LOWEST := .venv/lowest
GUEST := /var/cache/sluice-guest
# The lab makes network namespaces, so whatever starts one runs as root.
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo --preserve-env=CI PYTHONDONTWRITEBYTECODE=1)
PACKAGES := netmodel algorithms flowrules ryu_apps mininet_topos sluice

.PHONY: setup demo check test test-packages test-lowest test-guest lint docs bench soak soak-live

setup: .venv/.ready
	@scripts/system-packages lab
	@$(BIN)/python -m compileall -q $(PACKAGES)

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

# Writes the command and API references from the code.
docs: .venv/.ready
	$(BIN)/python -m scripts.reference

# Needs neither root nor system packages.
check: lint
	$(BIN)/pytest --numprocesses=auto --ignore=tests/live -m 'not slow' $(ARGS)

test-packages: setup
	@scripts/system-packages test

test: .venv/.ready
	@$(MAKE) --no-print-directory --jobs=2 test-packages lint
	$(SUDO) $(BIN)/pytest --numprocesses=3 --dist=loadfile --no-loadscope-reorder $(ARGS)

# The quick tests, with each dependency at the lowest version that pyproject.toml allows.
# The test that is left out needs schemathesis, which would raise some of them.
test-lowest: .venv/.dev
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-deps \
		--extra plots --extra frames --extra gym --extra cluster pyproject.toml > $(LOWEST)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraints $(LOWEST)/lowest.txt \
		--editable '.[plots,frames,gym,cluster]' pytest pytest-timeout pytest-xdist jsonschema-rs
	NUMBA_CACHE_DIR=$(LOWEST)/kernels \
		$(LOWEST)/bin/pytest --numprocesses=auto --ignore=tests/live -m 'not slow' \
		--ignore=tests/ryu_apps/test_openapi.py $(ARGS)

# What needs a stock kernel or a Docker engine, in an emulated Debian.
GUEST_TESTS := $(patsubst %,tests/live/test_%.py,demo tutorial rootless promises idle real_hosts) \
	tests/guest
test-guest:
	@scripts/system-packages guest
	$(SUDO) scripts/build-guest $(GUEST)
	$(SUDO) scripts/run-guest $(GUEST) env SLUICE_TEST_SLOWNESS=10 SLUICE_TEST_USER=student \
		$(BIN)/pytest --verbose --timeout=1800 $(or $(ARGS),$(GUEST_TESTS))

# The fault simulation for 100,000 steps, on new seeds.
soak: .venv/.dev
	SLUICE_FAULT_STEPS=100000 SLUICE_FAULT_SEED=$(or $(SEED),$$$$000) \
		$(BIN)/pytest --numprocesses=auto tests/simulation/test_faults.py

# The live fault test, twenty times as long and on a new seed.
soak-live: setup .venv/.dev
	$(SUDO) env SLUICE_FAULT_STEPS=2000 SLUICE_FAULT_SEED=$(or $(SEED),$$$$) \
		$(BIN)/pytest --timeout=0 tests/live/test_faults.py

bench: setup .venv/.dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(SUDO) $(BIN)/python -m benchmarks $(ARGS)
