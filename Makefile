PYTHON ?= python3
PIP = .venv/bin/python -m pip install --quiet --constraint constraints.txt --no-compile
PYTEST = .venv/bin/python -m pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: run test slow lint docs lowest

# The ring of 200 by the default method, then by the paper's Monte Carlo, and both in one plot.
run: OUT := runs/ring-$(shell date +%Y%m%d-%H%M%S)
run: .venv/.installed
	.venv/bin/torchmpo run torchmpo/files/example.toml --out $(OUT)/default
	.venv/bin/torchmpo run torchmpo/files/example.toml --out $(OUT)/monte-carlo --set evolve.estimator=monte-carlo
	.venv/bin/torchmpo plot $(OUT)/default $(OUT)/monte-carlo --out $(OUT)/both.png

test: .venv/.tools
	$(PYTEST) -m "not slow"

slow: .venv/.tools
	$(PYTEST) -m slow

lint: .venv/.tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/.tools
	NO_MKDOCS_2_WARNING=1 .venv/bin/mkdocs build

# A short test on the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2.*/p' pyproject.toml > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/pins.txt ".[qutip]" pytest
	.venv/lowest/bin/python -m pytest --quiet torchmpo --ignore torchmpo/pulser --ignore torchmpo/braket \
		tests/files/test_folder.py tests/test_lightning.py

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.tools: .venv/.installed
	$(PIP) --editable ".[test]"
	touch $@
