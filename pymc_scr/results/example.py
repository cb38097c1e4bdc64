"""The names by which the first manual imported `scr.examples`."""

from ..examples import fit as example_fit  # noqa: F401
from ..examples import survey as example_survey  # noqa: F401
