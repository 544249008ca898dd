# The version in .python-version if there is one here, as h5py and onnxruntime lag behind the latest.
PYTHON ?= $(firstword $(shell command -v python$$(cat .python-version)) python3)
# Installed first, so that one variable chooses the build: TORCH="torch --index-url ...".
TORCH ?= torch==2.16.0
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install train test test-slow docs lint format

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

train: install
	$(BIN)/python train.py model=bcnn data=rat94t

# The files keep their order, so that the slow ones in tests/cli are not left for last.
test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

# From scratch, since Sphinx does not look again at the links of a page that has not changed.
docs: install
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
