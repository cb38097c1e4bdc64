BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-oldest bench docs

demo: $(READY)
	$(BIN)/python -m pymc_scr

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile

# The same tests on the lowest version of each dependency that pyproject.toml allows.
test-oldest: $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable ".[dev]"
	build/oldest/bin/pytest -n 2 --dist loadfile

bench: $(READY)
	$(BIN)/python -m benchmarks.peers

docs: $(READY)
	$(BIN)/mkdocs build --strict

$(READY): pyproject.toml
	@test -x $(BIN)/pip || { python=$$(PYTHON="$(PYTHON)" sh scripts/find_python.sh) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@
