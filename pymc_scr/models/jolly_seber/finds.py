"""The scale at which dead animals are found around their activity centres."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...distributions.encoding import link_name
from ...errors import ModelError
from ...kernels.jolly_seber.finds import FindScale
from ...kernels.observation import DetectorArray
from ..formulas.covariates import shared_axis
from ..formulas.links import LINKS
from ..formulas.predictor import DefaultPrior, Predictor


def find_scale(
    observation: DetectorArray,
    n_states: int,
    predictors: Mapping[str, Predictor],
    default: Mapping[str, DefaultPrior],
) -> tuple[FindScale, dict[str, Predictor]]:
    """Detection's own parameters, but for any that an animal has no one value of in a session.

    Returns the predictors that stand in for those too.
    """
    function, rows, added = observation.function, {}, {}
    n_classes, n_intervals = observation.n_classes // n_states, len(observation.sessions) - 1
    for name in function.parameters:
        own = observation.rows_by_class(name)
        if (
            own is not None
            and not np.ptp(own := own.reshape(n_classes, n_states, -1), axis=1).any()
        ):
            rows[name] = own[:, 0, :-1]
            continue
        label, axes = f"recovery_{name}", [shared_axis("recovery", pd.DataFrame(index=[0]), 1)]
        added[label] = Predictor.from_formula(
            label, LINKS[link_name(function, name)], default[name], "~ 1", axes
        )[0]
        rows[label] = np.zeros((n_classes, n_intervals), dtype=np.int64)
    scale, every = FindScale(function, rows), {**predictors, **added}
    typical = {name: every[name].rows(np.zeros(every[name].size)) for name in rows}
    if not np.isfinite(scale.at(typical).log_proper).all():
        raise ModelError(
            f"{function.name!r} falls so slowly that its integral over the plane is infinite, so "
            "it cannot say where a dead animal is found. Use a shorter tail (for the hazard rate, "
            "kappa above 2), or leave x and y out of the recoveries."
        )
    return scale, added
