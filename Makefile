PYTHON ?= python3

.PHONY: demo quick test lint lowest

demo: .venv-demo/installed
	.venv-demo/bin/streamsolve demo

quick: lint
	.venv/bin/python -m pytest -n 2 -q -m "not process and not slow"

test: .venv/installed
	.venv/bin/python -m pytest -n 2 --dist loadfile

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The demo, with each core dependency at the lower bound that pyproject.toml declares.
# Some of those have no wheels past Python 3.12.
lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR=.venv-lowest/numba .venv-lowest/bin/streamsolve demo
	.venv-lowest/bin/streamsolve solve --help > /dev/null

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed 's/>=/==/' > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet --only-binary :all: -r .venv-lowest/bounds.txt --editable .
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@
