PYTHON ?= python3
LOWEST ?= .venv-lowest
BIN := .venv/bin
# Byte-compiling every module takes most of pip's time. Python compiles the few that are imported, and must keep them.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
BACKEND := hatchling editables

.PHONY: demo test test-lowest lint bench pins

# The kernels' tests run a second time, with bounds checks. That is mostly compiling on one core, so it goes alongside.
define run-tests
	NUMBA_BOUNDSCHECK=1 $(1)/pytest -q -m kernels -p no:cacheprovider > $(1)/../bounds.log 2>&1 & checked=$$!; \
	$(1)/pytest -q -n 2; status=$$?; wait $$checked || status=1; cat $(1)/../bounds.log; exit $$status
endef

demo: .venv/.base
	$(BIN)/ablink demo

test: .venv/.test
	$(call run-tests,$(BIN))

# Two versions of Numba would overwrite each other's compiled code.
test-lowest: export NUMBA_CACHE_DIR = $(abspath $(LOWEST))/compiled
test-lowest: $(LOWEST)/.installed
	$(call run-tests,$(LOWEST)/bin)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/pytest bench -q -s

pins: $(BIN)/uv
	printf '%s\n' $(BACKEND) uv | $(BIN)/uv pip compile pyproject.toml - --all-extras --universal --python-version 3.11 \
		--upgrade --quiet --no-annotate --custom-compile-command "make pins" --output-file constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(INSTALL) uv

# Constraints do not reach pip's isolated builds, so the backend goes into the environment itself.
.venv/.backend: constraints.txt | $(BIN)/python
	$(INSTALL) $(BACKEND)
	touch $@

.venv/.base: pyproject.toml .venv/.backend
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml .venv/.backend
	$(INSTALL) --no-build-isolation --editable ".[$*]"
	touch $@

$(LOWEST)/.installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]"
	touch $@
