PYTHON ?= python3
BIN := .venv/bin
# The viewer tests get a screen of their own wherever there is Xvfb.
XVFB = $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1600x1000x24")
BENCHMARKS ?= compare segmentation deconvolution scaling hardware weights methods viewer cluster large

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
	for name in $(BENCHMARKS); do $(XVFB) $(BIN)/python -m benchmarks.$$name $(ARGS) || exit; done

screenshot: setup
	$(XVFB) $(BIN)/python scripts/screenshot.py

setup:
	@PYTHON="$(PYTHON)" bash scripts/setup.sh
