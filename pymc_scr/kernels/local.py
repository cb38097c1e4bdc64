"""The likelihood of sparse histories given activity centres, with its gradient."""

import numpy as np

from .arrays import Bools, Floats, Ints
from .field import field_cutoffs
from .history import State, new_batch
from .lanes import WIDTH
from .plan import build_plan
from .points import PointState, point_logliks
from .rates import Rates
from .scheme import Animals, Detections, Scheme
from .tables import Parameters


class LocalKernel:
    """log P(history | activity centre, z) for each animal."""

    def __init__(self, scheme: Scheme, animals: Animals, detections: Detections) -> None:
        self.plan = build_plan(scheme, animals, detections, for_grid=False)

    def prepare(self, parameters: Parameters) -> tuple[Rates, PointState]:
        """What `point_loglik` needs at these parameters."""
        settings, sources, fields, cases = self.plan[:4]
        rates = Rates(settings, sources, parameters)
        log_share = np.fmin(np.fmax(parameters.log_share, -1e6), 0.0)
        scratch = np.zeros((len(fields.table), WIDTH))
        state = State(settings, cases, sources.place, rates.values, scratch, log_share)
        cutoffs = field_cutoffs(settings, fields, sources.place, rates.values)
        return rates, PointState(state, fields, cutoffs, np.empty(len(log_share)), new_batch(1))

    def evaluate(
        self,
        parameters: Parameters,
        centres: Floats,
        included: Ints | Bools,
        cotangents: Floats | None = None,
    ) -> tuple[Floats, Parameters, Floats]:
        """The values, and their weighted sum's gradient by the parameters and by the centres."""
        n_animals = len(self.plan.history_of)
        if centres.shape != (n_animals, 2) or included.shape != (n_animals,):
            raise ValueError(
                f"Expected centres of shape ({n_animals}, 2) and z of shape ({n_animals},), "
                f"but got {centres.shape} and {included.shape}."
            )
        rates, state = self.prepare(parameters)
        gradient = Parameters(*(np.zeros(len(values)) for values in parameters))
        by_centres = np.zeros((n_animals, 2))
        adjoints = np.empty((0, 0)) if cotangents is None else rates.zero_adjoints()
        values = point_logliks(
            state,
            self.plan.history_of,
            np.array(centres, dtype=np.float64, order="C"),
            np.array(included, dtype=np.int64),
            np.empty(0) if cotangents is None else np.array(cotangents, dtype=np.float64),
            adjoints,
            gradient.log_share,
            by_centres,
        )
        if cotangents is not None:
            rates.pull_back(adjoints, gradient)
        return values, gradient, by_centres
