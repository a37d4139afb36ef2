PYTHON ?= python3
PROFILE ?= demo
IMAGES ?=
METHOD ?=
STAGE ?=
BIN := .venv/bin
READY := .venv/ready
CHECK_PYTHON = @$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'

# Names reach Python through the environment, unexpanded, so no shell or make ever parses them.
override IMAGES := $(value IMAGES)
override METHOD := $(value METHOD)
override STAGE := $(value STAGE)
export PROFILE IMAGES METHOD STAGE
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: figures method redraw plan test test-oldest test-newest test-families test-exports test-gpu lint smoke bench bench-gpu bench-feeding bench-refit lock

figures: $(READY)
	$(BIN)/python -m asae.study select
	$(BIN)/python -m dvc repro
	$(BIN)/python -m asae.study compare

method: $(READY)
	$(BIN)/python -m asae.study select
	$(BIN)/python -m asae.study method

# Drawing needs no torch, so a clone without .venv gets a small environment.
DRAWING := $(if $(wildcard $(READY)),.venv,.venv-redraw)
redraw: PROFILE := $(if $(filter file,$(origin PROFILE)),caltech,$(PROFILE))
redraw: $(DRAWING)/ready
	$(DRAWING)/bin/python -m asae.study redraw

plan: $(READY)
	$(BIN)/python -m asae.study plan

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder tests/smoke_pipeline.py tests/test_*.py

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/lower_bounds.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --requirement .venv-oldest/bounds.txt --editable '.[dev]'
	.venv-oldest/bin/python -m pytest tests/test_*.py tests/smoke_*.py

test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --upgrade --upgrade-strategy eager --editable '.[dev]'
	.venv-newest/bin/python -m pytest tests/test_*.py tests/smoke_*.py

test-families: $(READY)
	ASAE_ALL_FAMILIES=1 $(BIN)/python -m pytest tests/test_layouts.py

# The peers' environment lies over .venv, so that they share its torch.
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))
test-exports: $(READY)
	$(BIN)/python -m venv .venv-peers
	$(BIN)/python -c '$(PACKAGES)' > "$$(.venv-peers/bin/python -c '$(PACKAGES)')/ours.pth"
	grep '^torch' requirements.txt > .venv-peers/pins.txt
	.venv-peers/bin/python -m pip install --constraint .venv-peers/pins.txt sae-lens overcomplete "matplotlib<3.11"
	ASAE_PEER_PYTHON=.venv-peers/bin/python $(BIN)/python -m pytest tests/test_export.py tests/test_paper_recipe.py

test-gpu: $(READY)
	$(BIN)/python -m pytest tests/gpu_checks.py

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

smoke: $(READY)
	$(BIN)/python -m pytest tests/smoke_*.py

bench: $(READY) .venv-bench/ready
	PYTHONPATH=.venv-bench $(BIN)/python -m benchmarks

bench-gpu: $(READY) .venv-bench/ready
	PYTHONPATH=.venv-bench $(BIN)/python -m benchmarks.gpu

bench-feeding: $(READY)
	$(BIN)/python -m benchmarks.feeding

bench-refit: $(READY)
	$(BIN)/python -m benchmarks.refit "$${IMAGES:?name the Caltech 101 folder}"

$(READY): requirements.txt pyproject.toml
	$(CHECK_PYTHON)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --requirement requirements.txt
	touch $@

.venv-redraw/ready: requirements.txt pyproject.toml
	$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv-redraw
	grep == requirements.txt > .venv-redraw/pins.txt
	.venv-redraw/bin/python -m pip install --quiet --constraint .venv-redraw/pins.txt \
	  ipykernel jinja2 lazy-loader papermill psutil pydantic ruamel.yaml scipy seaborn tifffile
	.venv-redraw/bin/python -m pip install --quiet --no-deps --editable .
	touch $@

# Laid over .venv for the benchmarks only, because the peer needs an older matplotlib.
.venv-bench/ready: benchmarks/requirements.txt | $(READY)
	$(BIN)/python -m pip install --upgrade --no-deps --target .venv-bench --requirement $<
	touch $@

# Records the versions now in .venv. Platform-specific packages are left to torch and the others that pin them.
lock:
	{ echo "# Written by \`make lock\`. The Makefile and environment.yml both install from here."; echo "-e .[dev]"; \
	  $(BIN)/python -m pip list --format=freeze | grep -viE '^(archetypal|pip=|setuptools=|nvidia|cuda|triton)'; } > requirements.txt
