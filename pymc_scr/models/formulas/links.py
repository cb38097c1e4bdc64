"""Link functions, on arrays and on tensors alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.special import expit


class Link(NamedTuple):
    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


def _logit(p: Any) -> Any:
    return np.log(p) - np.log1p(-p)


def _expit(x: Any) -> Any:
    return pt.sigmoid(x) if isinstance(x, Variable) else expit(x)


def _same(x: Any) -> Any:
    return x


LOG = Link("log", np.log, np.exp)
LOGIT = Link("logit", _logit, _expit)
IDENTITY = Link("identity", _same, _same)
LINKS = {link.name: link for link in (LOG, LOGIT, IDENTITY)}
