"""PyMC distributions for activity centres, inclusion and capture histories."""

# Importing the steps registers them, so that `pm.sample` finds them for these variables.
from .. import steps as _steps  # noqa: F401
