# Each target builds the environment that it needs, under $(VENV).
PYTHON ?= python3
VENV ?= .venv
DEV := $(abspath $(VENV))/dev/bin
DEMO := $(abspath $(VENV))/demo/bin
RELEASE := $(abspath $(VENV))/release/bin
# Tried first, as it has a small CPU build. Where it does not exist, pip picks the newest.
TORCH ?= torch==2.13.0
# Packages are installed uncompiled, so without a cache each process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-data laws lint doc release clean

demo: $(DEMO)/.ready
	$(DEMO)/python doc/demo.py

# Every law on a few kinds of model, the releases' promises, and the examples in docstrings.
QUICK := tests/laws/test_laws.py tests/test_releases.py tests/objective tests/kernels/test_sweep.py \
	tests/containers/test_entities.py tensorly_logistic

quick: lint
	$(DEV)/python -m pytest -n 2 --dist worksteal -q --quick $(QUICK)

laws: $(DEV)/.ready
	$(DEV)/python -m pytest -n 2 --dist worksteal -q -m "exhaustive"

test: $(DEV)/.ready
	$(DEV)/python -m pytest -n 2 --dist worksteal -q -m "not real_data and not exhaustive"

test-data: $(DEV)/.ready
	$(DEV)/python -m pytest -n 2 --dist worksteal -q -rs -m "real_data and not exhaustive"

lint: $(DEV)/.ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

doc: $(DEV)/.ready
	PATH="$(DEV):$$PATH" $(DEV)/sphinx-build -q -W --keep-going doc build/html

release: $(RELEASE)/.ready
	bash .ci/check-release $(RELEASE)/python

clean:
	rm -rf $(VENV) build dist *.egg-info

$(DEMO)/.ready: setup.cfg
	$(PYTHON) -m venv $(VENV)/demo
	$(DEMO)/python -m pip install -q -e .
	touch $@

# It is small, so that the release is checked while the large one is still being installed.
$(RELEASE)/.ready:
	$(PYTHON) -m venv $(VENV)/release
	$(RELEASE)/python -m pip install -q --no-compile build twine
	touch $@

$(DEV)/.ready: setup.cfg
	$(PYTHON) -m venv $(VENV)/dev
	$(DEV)/python -m pip install -q --no-compile "$(TORCH)" || echo "Using another torch."
	$(DEV)/python -m pip install -q --no-compile -e ".[test,lint,doc]"
	touch $@
