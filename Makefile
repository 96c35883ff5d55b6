PYTHON ?= python3
VENV ?= .venv
# Installed first, so that its build is yours to choose. See docs/install.md.
TORCH ?= torch==2.13.0
DEMO_STEPS ?= 100000

# Packages are installed uncompiled, so without bytecode each subprocess would parse torch again.
unexport PYTHONDONTWRITEBYTECODE

BIN := $(VENV)/bin
STAMP := $(VENV)/.installed

.PHONY: demo test test-slow numerics-tests install checks warm-up

# The agent is evaluated with its filter and without. Status 1 is for violations, which
# the second is there to show.
demo: $(BIN)/drcbf-gym
	@n=1; while [ -e runs/demo-$$n ]; do n=$$((n + 1)); done; set -x; \
	$(BIN)/drcbf-gym train DRCBF/ACC-v0 --steps $(DEMO_STEPS) --out runs/demo-$$n || exit; \
	$(BIN)/drcbf-gym evaluate --policy runs/demo-$$n --method kdrcbf --method none \
		--episodes 20 --out runs/demo-$$n/evaluation || [ $$? -eq 1 ]

test: $(STAMP)
	$(MAKE) -j 2 warm-up numerics-tests
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" --ignore tests/numerics

test-slow: $(STAMP)
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# These need nothing from the warm-up, so they keep the other core busy during it.
numerics-tests: checks
	$(BIN)/pytest -q tests/numerics

warm-up:
	$(BIN)/python tests/warm_up.py

checks:
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/check_private_names.py
	$(BIN)/mkdocs build --quiet
	$(BIN)/python scripts/check_install.py contents

install: $(STAMP)

# The library alone, which is all that the demo needs.
$(BIN)/drcbf-gym:
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(TORCH)
	$(BIN)/python -m pip install -e .

$(STAMP): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --no-compile $(TORCH)
	$(BIN)/python -m pip install --no-compile -e ".[dev,ray]"
	touch $@
