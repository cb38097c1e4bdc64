"""The Jolly-Seber population as fits and results read it."""

from functools import cache

import numpy as np

from ...errors import ModelError
from ..arrays import Bools, Floats, Parameters
from ..jolly_seber.likelihood import EncodedLives, Evaluation
from ..jolly_seber.process import OpenDesign
from ..jolly_seber.records import LifeRecords
from ..population.posterior import NodePosterior, Residents
from .draws import ABSENT, MOST_LIVES, Lives, draw_lives
from .marginals import LifeMarginals

# The seed of a draw's lives. A fit keeps it, so that regions can be counted in those same lives.
SEED = "lives_raw"


@cache
def _keep_heap() -> None:
    # glibc returns free memory to the system past twice the largest block that it has unmapped.
    # After this one, a gradient no longer spends a third of its time on page faults.
    np.empty(4_000_000)


class JollySeberKernel:
    """log L = Σ log(each known animal's intensity) − E[number known], with no n!."""

    def __init__(self, design: OpenDesign, records: LifeRecords, allowed: Bools) -> None:
        self.design, self._encoded = design, EncodedLives(design, records, allowed)

    def at(self, parameters: Parameters) -> Evaluation:
        _keep_heap()
        with np.errstate(all="ignore"):
            return Evaluation(self._encoded, parameters)

    def evaluate(
        self, parameters: Parameters, cotangents: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats, Parameters]:
        """Both values, and the gradient of their sum weighted by the cotangents."""
        found, gradient = self.at(parameters), {}
        if cotangents is not None:
            with np.errstate(all="ignore"):
                gradient = found.gradient(cotangents[0], cotangents[1].item())
        return found.logs, np.array([found.known]), gradient

    def loglik(self, parameters: Parameters) -> float:
        found = self.at(parameters)
        return float(found.logs.sum() - found.known)

    def loglik_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        cotangents = np.ones(len(self._encoded.records.is_possible)), -np.ones(1)
        logs, known, gradient = self.evaluate(parameters, cotangents)
        return float(logs.sum() - known[0]), gradient

    def pointwise(self, parameters: Parameters) -> Floats:
        """The log-likelihood, shared out among the animals."""
        found = self.at(parameters)
        return found.logs - found.known / len(found.logs)

    def _possible(self, parameters: Parameters) -> Evaluation:
        if not np.isfinite((found := self.at(parameters)).logs).all():
            raise ModelError(
                "Some animals' records are impossible at these parameters, so their lives cannot "
                "be worked out. Give draws from the posterior, not from the prior."
            )
        return found

    def posteriors(self, parameters: Parameters) -> list[NodePosterior]:
        """By session."""
        return LifeMarginals(self._possible(parameters)).by_session()

    def alive(self, parameters: Parameters) -> Floats:
        return LifeMarginals(self._possible(parameters)).alive()

    def lives(self, parameters: Parameters, seed: int) -> Lives:
        try:
            return draw_lives(self._possible(parameters), np.random.default_rng(seed))
        except OverflowError as error:
            raise ModelError(
                f"A draw has {error.args[0]:,.0f} animals that were never detected; the limit is "
                f"{MOST_LIVES:,} animals × sessions. Trim the habitat, or give D a tighter prior."
            ) from None

    def residents(self, parameters: Parameters, rng: np.random.Generator) -> list[Residents]:
        """By session: all the animals of the draw that `SEED` stands for."""
        lattice, (klass, points) = (
            self.design.lattice,
            self.lives(parameters, int(parameters[SEED][0])),
        )
        return [
            Residents(
                lattice.nodes, lattice.node_of[point[point != ABSENT]], klass[point != ABSENT]
            )
            for point in points.T
        ]
