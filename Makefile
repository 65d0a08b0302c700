PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
# Pinned for development only.
TORCH := torch==2.13.0
# Packages are compiled as they are first imported. Unless that is kept, each process that a test starts does it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint docs wheel format oldest

demo: .venv/.demo
	$(BIN)/python examples/train_cartpole.py
	$(BIN)/python examples/endless_queue.py

# The wheel is checked while the rest is installed, and the other checks run beside the tests.
test:
	$(MAKE) --jobs 3 wheel lint docs pytest

pytest: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The home page is the README without its list of pages, so that its figures stand once.
docs: .venv/.dev
	mkdir -p build
	sed -e '/^## Manual/,$$d' -e 's#\([("]\)docs/#\1#g' README.md > build/home.md
	$(BIN)/zensical build --strict --clean

wheel:
	PYTHON=$(PYTHON) .ci/check-wheel

format: .venv/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# The tests on the oldest versions that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --upgrade pip
	.venv-oldest/bin/python -m pip install --quiet $(TORCH)
	.venv-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal

.venv/.demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade pip
	$(PIP) $(TORCH)
	$(PIP) --editable ".[sb3,plot]"
	touch $@

.venv/.dev: .venv/.demo
	$(PIP) --editable ".[dev]" --group docs
	touch $@
