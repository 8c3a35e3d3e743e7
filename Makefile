# Each target makes its own environment in .venv. PYTHON chooses the interpreter.
PYTHON ?= python3
BIN := .venv/bin
# Without bytecode, every start of Python would compile JAX's sources again.
unexport PYTHONDONTWRITEBYTECODE
NATIVE := $(wildcard jaxmlme/native/src/*)

.PHONY: demo test sweeps gpu-check lint site browser bench figures

demo: .venv/installed-plot
	$(BIN)/jaxmlme estimate examples/simulated_bell.csv --target bell

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not sweep"

sweeps: .venv/installed-test
	$(BIN)/pytest -q -n 2 -m sweep

gpu-check: .venv/cuda
	PYTHONPATH=.venv/cuda $(BIN)/python -m benchmarks.gpu_check

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

site: .venv/installed-docs
	$(BIN)/mkdocs build --strict

browser: .venv/installed-browser
	BROWSER_TEST=1 $(BIN)/pytest -q tests/test_report_in_a_browser.py

bench: .venv/installed-peers
	$(BIN)/python -m benchmarks.race

figures: .venv/installed-plot
	$(BIN)/python -m benchmarks.figure1
	$(BIN)/python -m benchmarks.figure2
	$(BIN)/python -m benchmarks.race_plot

$(BIN)/python:
	$(PYTHON) -m venv .venv

# JAX's CUDA plugin, as a compiler alone. It has its own folder, or every test would look for a GPU.
.venv/cuda: VERSION = $(shell $(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")
.venv/cuda: .venv/installed-test
	-$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda13-plugin==$(VERSION) jax-cuda13-pjrt==$(VERSION)

# In CI, a warning of the C++ compiler is an error.
.venv/installed-test: export JAXMLME_STRICT_BUILD = $(if $(CI),1,0)

.venv/installed-%: pyproject.toml hatch_build.py jaxmlme/native/building.py $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
