# Each target sets up what it needs, in a virtual environment.
PYTHON ?= python3
# The folder that holds gfs-2021.nc, speedy/, era5-winter/ and era5-europe/.
DATA ?= ../shared/data
BIN = .venv/bin
INSTALL = -m pip install --quiet --constraint constraints.txt
# One worker for each core, up to eight. PARALLEL= runs the tests in one process.
PARALLEL ?= --numprocesses auto --maxprocesses 8 --dist worksteal
export XDEF_TEST_DATA = $(abspath $(DATA))

.PHONY: demo test test-oldest lint docs tutorials test-install starter speedy skill skill-outside speed paper-step \
	earth2studio-table test-earth2studio test-aurora example-neuralgcm

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/python $(INSTALL) --editable ".[dev]"
	touch $@

demo: .venv/.base
	$(BIN)/xdef demo

test: .venv/.dev
	$(BIN)/pytest $(PARALLEL)

# The oldest release of every dependency that pyproject.toml allows. It takes about 7 GB, since that
# torch comes with CUDA libraries.
.venv-oldest/.done: pyproject.toml tools/oldest_requirements.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python tools/oldest_requirements.py >$(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $(@D)/pins.txt --editable ".[test]"
	touch $@

test-oldest: .venv-oldest/.done
	.venv-oldest/bin/pytest $(PARALLEL)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# SAVE=--save also writes the outputs into the notebooks.
tutorials: .venv/.dev
	$(BIN)/python tools/run_tutorials.py $(SAVE)

test-install: .venv/.dev
	bash tools/check_install.sh "$(PYTHON)"

starter: .venv/.base
	$(BIN)/xdef train --config recipes/starter.toml --data $(DATA)/gfs-2021.nc \
		--auxiliary $(DATA)/speedy --out xdef/pretrained/starter --overwrite

speedy: .venv/.base
	$(BIN)/xdef train --config recipes/speedy.toml --data $(DATA)/speedy \
		--out xdef/pretrained/speedy --overwrite

skill: .venv/.dev
	$(BIN)/python -m benchmarks.skill --data $(DATA)
	$(BIN)/python -m benchmarks.coverage

skill-outside: .venv-jcm/.done
	.venv-jcm/bin/python -m benchmarks.skill.outside

speed: .venv/.dev .venv-earth2studio/.done
	$(BIN)/python -m benchmarks.speed --earth2studio .venv-earth2studio/bin/python

paper-step: .venv/.base
	$(BIN)/python -m benchmarks.paper_step

# Heavy libraries have environments of their own, from tools/requirements.
.venv-%/.done: pyproject.toml constraints.txt tools/requirements/%.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python $(INSTALL) --no-compile --editable . --requirement tools/requirements/$*.txt
	$(AFTERWARDS)
	touch $@
# Its own dependencies hold CUDA libraries.
.venv-earth2studio/.done: AFTERWARDS = $(@D)/bin/python $(INSTALL) --no-deps "earth2studio==1.0.*"
# It needs torchvision, which does not import beside the CPU build of torch.
.venv-aurora/.done: INSTALL = -m pip install --quiet

test-earth2studio: .venv-earth2studio/.done
	.venv-earth2studio/bin/pytest tests/adapters/test_earth2studio*.py

earth2studio-table: .venv-earth2studio/.done
	.venv-earth2studio/bin/python -m tools.earth2studio_table

test-aurora: .venv-aurora/.done
	.venv-aurora/bin/pytest tests/adapters/test_aurora.py

example-neuralgcm: .venv-neuralgcm/.done
	.venv-neuralgcm/bin/python examples/neuralgcm_ensemble.py
