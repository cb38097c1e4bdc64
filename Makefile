BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo test lint kernels bounds test-oldest bench docs

install: $(READY)

demo: $(READY)
	$(BIN)/python -m pymc_scr

# Each test process has a core to itself, on which more threads would only spin.
test test-oldest: export OMP_NUM_THREADS := 1
test test-oldest: export OPENBLAS_NUM_THREADS := 1
test test-oldest: export PYTHONDONTWRITEBYTECODE :=

test: $(READY)
	$(MAKE) --no-print-directory -j 2 lint kernels bounds
	$(BIN)/pytest -n 2 --dist loadfile --ignore tests/test_bounds.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Fills numba's disk cache. Left to the tests, both workers would compile each kernel.
kernels: $(READY)
	$(BIN)/python -m tests.visit_kernels

# This test compiles the kernels for itself, so it need not wait for that cache.
bounds: $(READY)
	$(BIN)/pytest --quiet tests/test_bounds.py

# The same tests on the lowest version of each dependency that pyproject.toml allows.
test-oldest: $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable ".[dev]"
	build/oldest/bin/pytest -n 2 --dist loadfile

bench: $(READY)
	$(BIN)/python -m benchmarks.speed.side_by_side --fresh
	$(BIN)/python -m benchmarks.peers.samplers

docs: $(READY)
	$(BIN)/mkdocs build --strict

$(READY): pyproject.toml
	@test -x $(BIN)/pip || { python=$$(PYTHON="$(PYTHON)" sh scripts/find_python.sh) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@
