# Each target sets up what it needs, from uv.lock, inside this folder.
PYTHON ?= python3
UV := .tools/bin/uv
BIN := .venv/bin

.PHONY: demo test lint install wheel clean

demo: install  ## mark a small archive, leak two pages and trace them
	$(BIN)/coremark demo

test: $(UV)
	$(UV) sync --quiet --locked --python $(PYTHON) --all-groups
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(UV)
	$(UV) sync --quiet --locked --python $(PYTHON) --all-groups
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(UV)  ## the product alone, as .venv/bin/coremark
	$(UV) sync --quiet --locked --python $(PYTHON) --no-default-groups --inexact

wheel: $(UV)
	$(UV) build --wheel

clean:
	rm -rf .tools .venv dist

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet uv==0.13.15
