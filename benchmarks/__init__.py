"""Studies and timings. Run each from the repository as ``python -m benchmarks.GROUP.NAME``."""
