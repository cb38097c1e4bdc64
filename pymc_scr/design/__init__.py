"""Survey design: where to put detectors, and how precise the estimate of density will be."""

from .counts import ExpectedCounts, expected_counts
from .fisher import Precision, precision

__all__ = ["ExpectedCounts", "Precision", "expected_counts", "precision"]
