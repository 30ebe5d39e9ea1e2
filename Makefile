PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint lowest

run: .venv/.installed
	.venv/bin/torchmpo run torchmpo/files/example.toml --set evolve.estimator=monte-carlo

test: .venv/.tools
	.venv/bin/python -m pytest --quiet --numprocesses 2

lint: .venv/.tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# A short test on the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2.*/p' pyproject.toml > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/pins.txt ".[qutip]" pytest
	.venv/lowest/bin/python -m pytest --quiet torchmpo --ignore torchmpo/pulser tests/files/test_folder.py tests/test_lightning.py

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.tools: .venv/.installed
	$(PIP) --editable ".[test]"
	touch $@
