PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint

run: .venv/.installed
	.venv/bin/torchmpo run torchmpo/files/example.toml --set evolve.estimator=monte-carlo

test: .venv/.tools
	.venv/bin/python -m pytest --quiet --numprocesses 2

lint: .venv/.tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.tools: .venv/.installed
	$(PIP) --editable ".[test]"
	touch $@
