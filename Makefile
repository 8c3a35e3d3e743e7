# Each target makes its own environment in .venv. PYTHON chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint site browser bench figures

demo: .venv/installed-plot
	$(BIN)/jaxmlme estimate examples/simulated_bell.csv --target bell

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

site: .venv/installed-docs
	$(BIN)/mkdocs build --strict

browser: .venv/installed-browser
	BROWSER_TEST=1 $(BIN)/pytest -q tests/test_report_in_a_browser.py

bench: .venv/installed-peers
	$(BIN)/python -m benchmarks.qubits

figures: .venv/installed-plot
	$(BIN)/python -m benchmarks.figure1
	$(BIN)/python -m benchmarks.figure2

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
