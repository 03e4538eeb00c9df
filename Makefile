PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint .ci/constraints.txt

.PHONY: demo test lint bench

demo: .venv/.examples
	$(BIN)/python examples/functional_map.py
	$(BIN)/python examples/random_matrices.py
	$(BIN)/python examples/match_shapes.py

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 $(if $(DEVICE),--device $(DEVICE))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(if $(DEVICE),--device $(DEVICE))

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra. torch goes first, so that no other package picks its build.
.venv/.%: setup.cfg .ci/constraints.txt | $(BIN)/python
	$(INSTALL) --requirement .ci/constraints.txt
	$(INSTALL) --editable ".[$*]"
	touch $@
