PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-slow docs test-lowest benchmarks

demo: $(VENV)/.installed
	$(BIN)/python train.py

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# The tests that are marked slow, which make test leaves out.
test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The site, in site/. Any warning fails the build. The variable hides the theme's notice about its successor.
docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# All the tests, at the lower bounds in pyproject.toml, but for those of the linters. CI leaves this out: on Linux that
# torch brings 5 GB of CUDA libraries. sb3-contrib needs a later Stable-Baselines3, so the pair has a run of its own.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -q -n 2 $(PYTEST_ARGS)
	PYTHONPATH=$(LOWEST)/maskable $(LOWEST)/bin/pytest -q -k "maskable or test_models"

benchmarks: $(VENV)/.installed
	$(BIN)/python -m benchmarks

# torch goes in first, so that nothing else pulls in another build of it.
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -r constraints.txt
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	sed -nE 's/.*"([a-z0-9-]+)(\[[a-z0-9,]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml | grep -v setuptools > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install -q -c $(LOWEST)/bounds.txt -e ".[dask,docs,minari,pandas,pettingzoo,video]" hypothesis mpmath onnx onnxruntime pytest pytest-xdist
	$(LOWEST)/bin/pip install -q --upgrade --no-deps --target $(LOWEST)/maskable \
		$$(sed -n 's/^sb3-contrib\(.*\)/& stable-baselines3\1/p' $(LOWEST)/bounds.txt)
	touch $@
