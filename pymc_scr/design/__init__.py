"""Survey design: where to put detectors, and how precise the estimate of density will be."""

from .baselines import grid
from .choice import optimize
from .comparison import compare, plot_cv, sensitivity
from .counts import ExpectedCounts, expected_counts
from .curve import cv_curve
from .fisher import Precision, precision
from .pilot import from_pilot
from .result import Design, evaluate

__all__ = [
    "Design",
    "ExpectedCounts",
    "Precision",
    "compare",
    "cv_curve",
    "evaluate",
    "expected_counts",
    "from_pilot",
    "grid",
    "optimize",
    "plot_cv",
    "precision",
    "sensitivity",
]
