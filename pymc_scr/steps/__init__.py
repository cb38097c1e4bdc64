"""Step methods for activity centres and inclusion, which `pm.sample` picks by itself."""

from .._compat.pymc import STEP_METHODS
from .closed.centres import ActivityCentreStep
from .closed.inclusion import InclusionStep

STEP_METHODS.extend([ActivityCentreStep, InclusionStep])
