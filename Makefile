# Each target builds the virtual environment first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready
SIDE_BY_SIDE ?= --numprocesses auto --maxprocesses 4

.PHONY: paper lab test test-quick test-browser test-lowest lint bench notebooks

paper: $(READY)  ## execute the paper, and build its book and figures in out/
	$(BIN)/measures reproduce out

lab: $(READY)  ## open the chapters in JupyterLab
	$(BIN)/jupyter lab --notebook-dir=. --LabApp.default_url=/lab/tree/notebooks/01_measures.ipynb $(LAB)

# Idle threads would otherwise spin, and take the cores from the tests beside them.
test test-quick: export OMP_WAIT_POLICY = passive
test test-quick: export OPENBLAS_THREAD_TIMEOUT = 4
test: export PYTHONPATH := $(CURDIR)/tools/absent$(if $(PYTHONPATH),:$(PYTHONPATH))
test: $(READY)  ## the tests and docstring examples; then every notebook against its stored outputs
	$(BIN)/python -m compileall -q measures
	$(BIN)/pytest $(SIDE_BY_SIDE) --dist worksteal
	$(BIN)/pytest $(SIDE_BY_SIDE) --dist loadscope -q --nbval notebooks papermill_runs

test-quick: $(READY)  ## one case of each test that is not marked slow, and no notebook
	$(BIN)/pytest $(SIDE_BY_SIDE) --dist worksteal -q --quick

test-browser: $(READY)  ## the built site in Chromium: the one on the PATH, or else Playwright's own
	$(BIN)/pip install --quiet --editable '.[browser]'
	$(BIN)/pytest tests/book/browser.py

test-lowest: $(READY)  ## the tests, with the lowest versions that pyproject.toml allows
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest/bin/python --resolution lowest-direct --editable '.[dev]'
	$(VENV)-lowest/bin/pytest $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)  ## measure, and rewrite the tables in the manual
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks $(SUITES)

notebooks: $(READY)  ## rewrite each .ipynb from its .py, and rerun the committed sweeps
	for spec in papermill_runs/*.yaml; do \
		$(BIN)/measures sweep $$spec papermill_runs/results/$$(basename $$spec .yaml) || exit 1; \
	done
	$(BIN)/python tools/refresh_notebooks.py

# The last import builds Matplotlib's font cache, whose notice would otherwise land in a notebook.
$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); this takes a minute or two, once."
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/python -c 'import matplotlib.pyplot'
	touch $@
