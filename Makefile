PYTHON ?= python3
BIN := .venv/bin
# The viewer tests get a screen of their own wherever there is Xvfb.
XVFB = $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1600x1000x24")

.PHONY: demo test lint benchmark screenshot setup

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	$(XVFB) $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: setup
	$(BIN)/python -m benchmarks.rof
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.deconvolution
	$(BIN)/python -m benchmarks.weights
	$(BIN)/python -m benchmarks.methods

screenshot: setup
	$(XVFB) $(BIN)/python scripts/screenshot.py

setup:
	@PYTHON="$(PYTHON)" bash scripts/setup.sh
