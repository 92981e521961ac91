# Each target sets up what it needs inside this folder. All but the *-lowest ones use the versions in uv.lock.
PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin
LOWEST := .cache/lowest
# Where PYTHONDONTWRITEBYTECODE is set, every command and every worker would compile the source again.
COMPILE := $(BIN)/python -m compileall -q coremark_core pipelines jobs

.PHONY: demo demo-lowest test test-lowest fuzz lint install install-lowest wheel clean

demo: install  ## mark a small archive, leak two pages and trace them
	$(BIN)/coremark demo

demo-lowest: install-lowest  ## the same demo, on the lowest versions that pyproject.toml allows
	$(LOWEST)/bin/coremark demo --help >/dev/null
	$(LOWEST)/bin/coremark demo $(LOWEST)/demo

test: $(UV)
	$(UV) sync --quiet --locked --python $(PYTHON) --all-groups
	$(COMPILE)
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-lowest: install-lowest  ## the tests on those versions; naming the dependencies again keeps them as they are
	$(UV) pip install --quiet --python $(LOWEST) -r pyproject.toml --group dev --group benchmarks
	$(LOWEST)/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

fuzz: $(UV)  ## feed damaged files to every parser, for about ten minutes; SEED=2 gives other files
	$(UV) sync --quiet --locked --python $(PYTHON) --all-groups
	PYTHONPATH=tests $(BIN)/python -m fuzzing --rounds 10000 --seed $(or $(SEED),1) --check-bounds

lint: $(UV)
	$(UV) sync --quiet --locked --python $(PYTHON) --all-groups
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(UV)  ## the product alone, as .venv/bin/coremark
	$(UV) sync --quiet --locked --python $(PYTHON) --no-default-groups --inexact
	$(COMPILE)

install-lowest: $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(LOWEST)
	$(UV) pip install --quiet --python $(LOWEST) --resolution lowest-direct --all-extras -r pyproject.toml
	$(UV) pip install --quiet --python $(LOWEST) --no-deps --editable .

wheel: $(UV)
	$(UV) build --wheel

clean:
	rm -rf .tools .venv $(LOWEST) dist

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet uv==0.13.15
