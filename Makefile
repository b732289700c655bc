PYTHON ?= python3

.PHONY: train test lint results

train: .venv/installed
	.venv/bin/python -m experiments.train --config=configs/antmaze.py $(FLAGS)

test: .venv/installed
	.venv/bin/python -m pytest -n 2 --dist loadfile $(FLAGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

results: .venv/installed
	.venv/bin/python -m results.build

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cds-jax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --requirement requirements.txt
	.venv/bin/python -m pip install --quiet --no-deps --editable .
	touch $@
