"""The undocumented parts of nutpie that the package uses."""

# ruff: noqa: F401
from nutpie.compiled_pyfunc import from_pyfunc
