PYTHON ?= python3

.PHONY: demo quick test lint

demo: .venv-demo/installed
	.venv-demo/bin/streamsolve demo

quick: lint
	.venv/bin/python -m pytest -n 2 -q -m "not process"

test: .venv/installed
	.venv/bin/python -m pytest -n 2 --dist loadfile

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@
