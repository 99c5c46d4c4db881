# Each target builds the environment that it needs, under .venv/.
PYTHON ?= python3
DEV := .venv/dev/bin
DEMO := .venv/demo/bin

.PHONY: demo test lint doc release clean

demo: $(DEMO)/.ready
	$(DEMO)/python doc/demo.py

test: $(DEV)/.ready
	$(DEV)/python -m pytest -n 2 -q

lint: $(DEV)/.ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

doc: $(DEV)/.ready
	PATH="$(CURDIR)/$(DEV):$$PATH" $(DEV)/sphinx-build -q -W --keep-going doc build/html

release: $(DEV)/.ready
	bash .ci/check-release

clean:
	rm -rf .venv build dist *.egg-info

$(DEMO)/.ready: setup.cfg
	$(PYTHON) -m venv .venv/demo
	$(DEMO)/python -m pip install -q -e .
	touch $@

$(DEV)/.ready: setup.cfg
	$(PYTHON) -m venv .venv/dev
	$(DEV)/python -m pip install -q --no-compile -e ".[test,lint,doc,release]"
	touch $@
