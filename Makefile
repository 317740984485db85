# Each target makes its own virtual environment under .venv/ on first use.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
WORKERS ?= auto
PIP_FLAGS ?=
# With ONE_VENV=ci, the tests, the lint and the docs share one environment.
TEST_VENV = $(VENV)/$(or $(ONE_VENV),test)
LINT_VENV = $(VENV)/$(or $(ONE_VENV),lint)
DOCS_VENV = $(VENV)/$(or $(ONE_VENV),docs)
PYTEST = $(TEST_VENV)/bin/python -m pytest -n $(WORKERS) --maxprocesses 8 --dist loadfile
# What `test-plain` runs: the default solver and its derivatives.
CORE = tests/test_kinked.py -k "svm or held_out"

.PHONY: demo test test-all test-leaks test-plain lint docs bench soak clean

demo: $(VENV)/demo/ready
	$(VENV)/demo/bin/python -m jaxcuts

test: $(TEST_VENV)/ready
	$(PYTEST) $(TESTS)

test-all: $(TEST_VENV)/ready
	$(PYTEST) -m "" $(TESTS)

test-leaks: $(TEST_VENV)/ready
	JAX_CHECK_TRACER_LEAKS=1 $(PYTEST) $(TESTS)

# Without the CPU rewrite, which is the code that an accelerator gets.
test-plain: $(TEST_VENV)/ready
	JAXCUTS_CPU_KERNELS=0 $(PYTEST) --dist load $(CORE)

lint: $(LINT_VENV)/ready
	$(LINT_VENV)/bin/ruff check .
	$(LINT_VENV)/bin/ruff format --check .
	$(LINT_VENV)/bin/pyright --pythonpath $(LINT_VENV)/bin/python

docs: $(DOCS_VENV)/ready
	$(DOCS_VENV)/bin/mkdocs build --strict

bench: $(VENV)/bench/ready
	$(VENV)/bench/bin/python -m benchmarks.batched --write
	$(VENV)/bench/bin/python -m benchmarks.spellings --write

soak: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/python -m benchmarks.soak

clean:
	rm -rf $(VENV) site

EXTRAS_test = [test]
EXTRAS_lint = [lint,cvxpy,optimistix,plot,progress,scipy]
EXTRAS_docs = [docs]
EXTRAS_ci = [test,lint,docs]
EXTRAS_bench = [bench]

$(VENV)/%/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)/$*
	$(VENV)/$*/bin/python -m pip install --quiet --no-compile $(PIP_FLAGS) --editable ".$(EXTRAS_$*)"
	touch $@
