PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --no-compile --editable
# pip would compile every file, on one core. Most are compiled here on all cores, and the rest if they are ever imported.
COMPILE := -m compileall -qq -j 0 -x '/(tests?|testing|torch|sympy|networkx|plotly|fontTools|pip)/'
unexport PYTHONDONTWRITEBYTECODE
SEED ?= 0

.PHONY: demo test lint pytest test-long test-without-data test-oldest mutants docs clean

demo: .venv/.demo
	$(BIN)/ems-gym compare --jobs 2 --out demo

test: .venv/.test
	$(MAKE) --no-print-directory -j 2 lint pytest

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pytest: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: .venv/.test
	$(BIN)/pytest -n 2 --dist worksteal -m long

# A copy of the checkout has no ../shared beside it, like a user's clone.
test-without-data: .venv/.test
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && mkdir "$$scratch/ems-gym" && \
	tar -c --exclude './.venv*' --exclude ./benchmarks/out . | tar -x -C "$$scratch/ems-gym" && \
	cd "$$scratch/ems-gym" && PYTHONPATH="$$PWD" "$(CURDIR)/$(BIN)/pytest" -n 2 --dist worksteal

test-oldest: .venv-oldest/.test
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels .venv-oldest/bin/pytest -n 2 --dist worksteal

mutants: .venv/.mutants
	$(BIN)/python tools/mutants.py --seed $(SEED)

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf build demo site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) . --constraint constraints.txt
	-$(BIN)/python $(COMPILE) .venv/lib
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) '.[rl,dask,dev]' --constraint constraints.txt
	-$(BIN)/python $(COMPILE) .venv/lib
	touch $@ .venv/.demo

.venv/.mutants: .venv/.test
	$(BIN)/python $(INSTALL) '.[mutants]' --constraint constraints.txt
	touch $@

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) '.[docs]' --constraint constraints.txt
	touch $@

.venv-oldest/.test: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tools/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python $(INSTALL) '.[rl,dask,test]' --constraint .venv-oldest/pins.txt
	touch $@
