# Each target makes its own virtual environment under .venv/ on first use.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
PYTEST = $(VENV)/test/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile
# What `test-plain` runs: the default solver and its derivatives.
CORE = tests/test_kinked.py -k "svm or held_out"

.PHONY: demo test test-all test-leaks test-plain lint docs bench soak clean

demo: $(VENV)/demo/ready
	$(VENV)/demo/bin/python -m jaxcuts

test: $(VENV)/test/ready
	$(PYTEST) $(TESTS)

test-all: $(VENV)/test/ready
	$(PYTEST) -m "" $(TESTS)

test-leaks: $(VENV)/test/ready
	JAX_CHECK_TRACER_LEAKS=1 $(PYTEST) $(TESTS)

# Without the CPU rewrite, which is the code that an accelerator gets.
test-plain: $(VENV)/test/ready
	JAXCUTS_CPU_KERNELS=0 $(PYTEST) --dist load $(CORE)

lint: $(VENV)/lint/ready
	$(VENV)/lint/bin/ruff check .
	$(VENV)/lint/bin/ruff format --check .
	$(VENV)/lint/bin/pyright --pythonpath $(VENV)/lint/bin/python

docs: $(VENV)/docs/ready
	$(VENV)/docs/bin/mkdocs build --strict

bench: $(VENV)/bench/ready
	$(VENV)/bench/bin/python -m benchmarks.batched --write
	$(VENV)/bench/bin/python -m benchmarks.spellings --write

soak: $(VENV)/test/ready
	$(VENV)/test/bin/python -m benchmarks.soak

clean:
	rm -rf $(VENV) site

EXTRAS_test = [test]
EXTRAS_lint = [lint,cvxpy,optimistix,plot,progress,scipy]
EXTRAS_docs = [docs]
EXTRAS_bench = [bench]

$(VENV)/%/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)/$*
	$(VENV)/$*/bin/python -m pip install --quiet --no-compile --editable ".$(EXTRAS_$*)"
	touch $@
