"""Step methods for activity centres and inclusion, which `pm.sample` picks by itself."""

from .._compat.pymc import STEP_METHODS
from .centres import ActivityCentreStep
from .inclusion import InclusionStep

STEP_METHODS.extend([ActivityCentreStep, InclusionStep])
