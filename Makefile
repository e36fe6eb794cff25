PYTHON ?= python3
# This must end in success: make drops what a command prints if it exits with "not found".
CONDA ?= $(notdir $(shell command -v micromamba || command -v mamba || echo conda))
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PYTEST := $(BIN)/pytest -q -p socket_kernels
READY := .venv/ready
COURSE_READY := .venv/ready-for-notebooks
PAPERMILL := $(BIN)/python tools/socket_kernels.py --no-progress-bar --log-level ERROR
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
RUNS := $(NOTEBOOKS:notebooks/%.ipynb=run-%)

export PATH := $(CURDIR)/$(BIN):$(PATH)
# Small matrices gain nothing from threads, and one thread gives the same figures on every run.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Another backend would drop the inline figures.
unexport MPLBACKEND
# pip is told not to compile every module, which takes 40 s. So Python must keep those that it does compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: figures paper test test-full test-browser test-conda test-handouts test-lowest lint lab html handouts notebooks constraints $(RUNS)

figures: $(COURSE_READY)
	$(MAKE) -j2 $(filter-out run-10_benchmarks,$(RUNS))
	$(MAKE) run-10_benchmarks

paper: $(COURSE_READY)
	$(MAKE) -j2 run-02_model_based run-03_model_free run-04_distributed
	@echo "The paper's three figures, each also as PDF, and its numbers beside ours:"
	@ls -1 figures/figure_1.png figures/figure_2a.png figures/figure_2b.png figures/paper_numbers.md

# Slider cells are tagged skip-execution: while nbclient mirrors an Output widget it can miss the kernel's reply, and
# papermill then waits for ever. nbval and the browser test run those cells.
$(RUNS): run-%: $(COURSE_READY)
	mkdir -p build/notebooks
	$(PAPERMILL) notebooks/$*.ipynb build/notebooks/$*.ipynb $(PARAMETERS)

run-09_your_own_data: PARAMETERS = -p output_dir build/results -p figure_dir figures

# nbval runs on a copy, because notebooks write figures. A notebook's cells must stay on one worker.
test: $(READY)
	rm -rf build/nbval && mkdir -p build/nbval && cp -r notebooks build/nbval/
	$(PYTEST) -n 2 --dist loadfile --no-loadscope-reorder --nbval-lax --nbval-current-env \
		build/nbval/notebooks/*.ipynb tests lib README.md docs

# What is too long for test.
test-full: $(READY)
	$(PYTEST) -n 2 --dist worksteal -m long

test-browser: build/html/index.html
	$(BIN)/pytest -q -m browser tests/course/test_browser.py

# Builds the environment of environment.yml afresh, and runs the paper's three notebooks in it.
test-conda:
	rm -rf build/conda build/from-conda && mkdir -p build/from-conda
	$(CONDA) env create --yes --quiet --prefix $(CURDIR)/build/conda --file environment.yml
	for notebook in notebooks/0[234]_*.ipynb; do \
		$(CONDA) run --prefix $(CURDIR)/build/conda python tools/socket_kernels.py --no-progress-bar --log-level ERROR \
			$$notebook build/from-conda/$$(basename $$notebook) -p figure_dir build/from-conda || exit 1; \
	done

test-handouts: $(READY)
	$(BIN)/pytest -q -m handouts tests/course/test_notebooks.py

# The library's tests, at the lowest versions that pyproject.toml allows. Some of those need Python 3.11 or 3.12.
test-lowest: $(READY)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct -e ".[test]"
	build/lowest/$(notdir $(BIN))/python -m pytest -q -n 2 -m '' $(filter-out tests/course/,$(wildcard tests/*/)) lib

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lab: $(COURSE_READY)
	$(BIN)/jupyter lab notebooks/00_start_here.ipynb --ServerApp.root_dir=.

# From the stored outputs. A warning or a broken link fails the build.
html: $(READY)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/html

build/html/index.html:
	$(MAKE) html

handouts: $(READY)
	$(BIN)/python tools/handouts.py build/handouts

# Refreshes the outputs stored in notebooks/. Sliders are dropped from them: they need a running kernel.
# A busy machine can stall a cell's output, and nbconvert would store the cell without it after four seconds.
notebooks: $(READY)
	$(BIN)/jupyter nbconvert --execute --inplace --coalesce-streams --ExecutePreprocessor.record_timing=False \
		--ExecutePreprocessor.iopub_timeout=300 --ExecutePreprocessor.raise_on_iopub_timeout=True $(NOTEBOOKS)
	$(BIN)/jupyter nbconvert --inplace $(NOTEBOOKS) \
		--TagRemovePreprocessor.enabled=True --TagRemovePreprocessor.remove_all_outputs_tags=skip-execution \
		--ClearMetadataPreprocessor.enabled=True --ClearMetadataPreprocessor.clear_cell_metadata=False \
		--ClearMetadataPreprocessor.preserve_nb_metadata_mask=kernelspec \
		--ClearMetadataPreprocessor.preserve_nb_metadata_mask=language_info

# Resolves for every platform and every Python from 3.11.0 on, keeping the pins that still fit. UPGRADE=1 renews them.
constraints:
	test -d $(BIN) || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11.0 --no-annotate \
		$(if $(UPGRADE),--upgrade) --custom-compile-command "make constraints" --output-file constraints.txt

$(READY): EXTRA = dev
$(COURSE_READY): EXTRA = notebooks
$(READY) $(COURSE_READY): pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "invlq needs Python 3.11 or later")'
	test -d $(BIN) || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[$(EXTRA)]"
	touch $@ $(COURSE_READY)
