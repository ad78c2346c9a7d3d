PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test setup

run: setup
	@$(BIN)/python -m sisams_tf.train --config configs/blotto.py

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal

setup: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@
