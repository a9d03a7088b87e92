PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
LOCK_VENV := .venv-lock
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
# Torch goes in first and alone, so that no other package's range pulls in a newer build.
TORCH := $(shell grep '^torch==' requirements.txt)
# The matrices are small: more threads only make the processes wait for each other.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test test-slow notebooks docs lint format install lock

# Emulates a real simulator, checks the emulator on fresh runs, and draws build/ignition.png.
demo: $(INSTALLED)
	$(BIN)/python -m examples.demo

# The quick tests, with some from every area.
test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist worksteal -m 'not slow' $(ARGS)

# All other tests: clusters, signals, browsers, studies of accuracy, the manual, the notebooks and clean installs.
test-slow: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

notebooks: $(INSTALLED)
	$(ONE_THREAD) TQDM_DISABLE=1 $(BIN)/python -m notebooks.execute $(ARGS)

# The manual as a site, in build/site. A broken link or a malformed docstring is an error.
docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(INSTALLED)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

install: $(INSTALLED)

$(INSTALLED): requirements.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python $(PIP_INSTALL) $(TORCH)
	$(BIN)/python $(PIP_INSTALL) --requirement requirements.txt
	$(BIN)/python $(PIP_INSTALL) --no-deps --editable .
	touch $@

# Resolves pyproject.toml afresh in a scratch environment. To move torch: make lock TORCH=torch==X.Y.Z
# Torch's CUDA libraries differ by platform and torch pins them itself, so they are left out.
lock:
	$(PYTHON) -m venv --clear $(LOCK_VENV)
	$(LOCK_VENV)/bin/python $(PIP_INSTALL) $(TORCH)
	$(LOCK_VENV)/bin/python $(PIP_INSTALL) $(TORCH) --editable '.[ax,cluster,dev,docs,examples,gest,onnx,plot,sklearn]'
	$(LOCK_VENV)/bin/python -m pip list --format=freeze --exclude-editable > $(LOCK_VENV)/pins
	{ echo '# Written by `make lock` from pyproject.toml.'; \
	  sed -E -e '/^(pip==|setuptools==|triton==|nvidia-|cuda-)/d' -e 's/\+.*//' $(LOCK_VENV)/pins; \
	} > requirements.txt
	rm -r $(LOCK_VENV)
