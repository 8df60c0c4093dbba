# Every target makes .venv and installs what it needs. Choose the Python with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin

# A module is compiled when it is first imported, and must then be kept: tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest test-newest lint format docs notebooks bench accuracy publish dist
.PRECIOUS: .venv/installed-%

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@

demo: .venv/installed-demo
	$(BIN)/python notebooks/fit_a_simulator.py --demo

test: .venv/installed-test
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4

# The tests on the lowest release of each requirement, in an environment of their own.
.venv-oldest/installed: pyproject.toml tests/oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint tests/oldest.txt --editable ".[test]"
	@touch $@

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest --quiet --numprocesses auto --maxprocesses 4

# And on the newest release of each. The newest JAX may need a newer PYTHON than the oldest does.
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/python -m pytest --quiet --numprocesses auto --maxprocesses 4

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/installed-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: .venv/installed-docs
	$(BIN)/zensical build --strict --clean
	$(BIN)/python docs/mathml.py site

notebooks: .venv/installed-notebooks
	$(BIN)/jupytext --to ipynb notebooks/*.py
	$(BIN)/jupyter execute --inplace --NotebookClient.record_timing=False notebooks/*.ipynb

bench: .venv/installed-bench
	for name in kernels host executors soak sparse mesh device interfaces; do $(BIN)/python -m benchmarks.$$name || exit; done

accuracy: .venv/installed-bench .venv/installed-test
	JAXSIMPLEX_SWEEP=1 $(BIN)/python -m pytest --quiet --numprocesses auto -m sweep
	for name in default solvers stencils smoothing training real_boxes families accuracy fits nist real_fits sketches; do $(BIN)/python -m benchmarks.$$name || exit; done

publish: .venv/installed-bench
	$(BIN)/python -m benchmarks.publish

dist: .venv/installed-test
	$(BIN)/python -m build
