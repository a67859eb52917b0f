# Without make, run `python scripts/tasks.py TASK`, which also lists what each task does.
PYTHON ?= python3
BIN := .venv/bin
XVFB = $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1600x1000x24 -noreset")
BENCHMARKS ?= compare segmentation foci background counting deconvolution deconvolution_weights levels large_stack \
	weights choosing_time which_model scaling against_commit hardware methods cluster large
TASKS := demo quick test exhaustive lint docs pyside lowest manifest setup

.PHONY: $(TASKS) benchmark screenshot

$(TASKS):
	@$(PYTHON) scripts/tasks.py $@ $(ARGS)

benchmark: setup
	for name in $(BENCHMARKS); do $(XVFB) $(BIN)/python -m benchmarks.tables $$name $(ARGS) || exit; done

screenshot: setup
	$(XVFB) $(BIN)/python scripts/screenshot.py
