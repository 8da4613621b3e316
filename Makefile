PYTHON ?= python3
BIN := .venv/bin
# Snakemake cannot start without a cache, which it keeps in the user's home if that can be written.
CACHE := $(shell d="$${XDG_CACHE_HOME:-$$HOME/.cache}/snakemake"; mkdir -p "$$d" 2>/dev/null; \
	test -w "$$d" || echo 'XDG_CACHE_HOME="$$PWD/.snakemake/carsurv/cache"')

.PHONY: all beyond test lint bench pins

all: .venv/installed
	$(CACHE) $(BIN)/snakemake --cores all

beyond: .venv/installed
	$(CACHE) $(BIN)/snakemake --cores all --directory evidence --config study=../config/beyond.yaml

# Every core is busy, and idle threads of the linear algebra would spin. glibc would hand the memory
# of each large array back to the system, and then fetch it again.
test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow
	$(CACHE) $(BIN)/snakemake --lint

# The first three fail for a slowdown against this commit.
AGAINST ?= HEAD
bench: .venv/installed
	$(BIN)/python benchmarks/speed.py $(AGAINST)
	$(BIN)/python benchmarks/commands.py $(AGAINST)
	$(BIN)/python benchmarks/paper.py $(AGAINST)
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/estimates.py
	$(BIN)/python benchmarks/real_trial.py
	$(BIN)/python benchmarks/plugins.py
	$(BIN)/python benchmarks/hazards.py

# Needs uv. Add UPGRADE=--upgrade to move to newer versions.
COMPILE := uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate $(UPGRADE)
pins:
	$(COMPILE) pyproject.toml --extra dev -o requirements-dev.txt
	$(COMPILE) pyproject.toml -c requirements-dev.txt -o requirements.txt

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))' || \
		{ echo "The pinned versions need Python 3.11 to 3.14. Name one, as in: make PYTHON=python3.14" >&2; exit 1; }
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -r requirements.txt
	$(BIN)/python -m pip install -q --no-deps -e .
	touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(BIN)/python -m pip install -q -r requirements-dev.txt
	touch $@
