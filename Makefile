# Each target makes the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := run jobs/expectations.py:bridge --store demo.zarr -n 1e9 --seed 1

.PHONY: demo test test-slow test-long lint docs picture bench clean

demo: $(VENV)/.generator
	$(BIN)/mcdist $(if $(wildcard demo.zarr),resume demo.zarr,$(DEMO) --generator $(shell cat $<))
	@echo "Next: $(BIN)/mcdist refine demo.zarr --rtol 1e-5   (stop it with Ctrl-C, then resume it)"

# Three processes keep two cores busy, since many tests wait.
test: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadfile -m "not slow and not long"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 3 --dist loadfile -m "slow and not long"

test-long: $(VENV)/.dev
	$(BIN)/pytest -n 2 -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site

picture: $(VENV)/.dev
	$(BIN)/python docs/picture.py

# `make bench FULL=1` uses the full sizes.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(if $(FULL),--full)

clean:
	rm -rf $(VENV) demo.zarr dist site

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mcdist needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q mcdist
	@touch $@

# Numba comes late to each new Python, and building it from source would take long and seldom work.
$(VENV)/.generator: $(VENV)/.base
	@if $(BIN)/python -m pip install --quiet --only-binary numba,llvmlite --editable ".[fast]" 2>/dev/null \
		&& $(BIN)/python -c 'import numba' 2>/dev/null; then echo fast >$@; \
	else echo "Numba cannot be installed here, so the demo uses the default generator."; echo sfc64 >$@; fi

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q mcdist
	@touch $@
