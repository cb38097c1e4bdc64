"""Keeps a mixture's labels from swapping as its posterior is sampled.

Each labelling of a draw gets a weight, by how near it lies to the likelihood's peak, and the
weights sum to 1 over the labellings. So the one nearest the peak takes nearly all the posterior,
nothing that is blind to labels changes, and no sampler meets a wall.
"""

from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._compat.linker import NUMPY_MODE
from ...kernels.arrays import Floats, Parameters
from ..formulas.priors import Priors, Starts
from ..likelihood import Likelihood
from ..population import WholePopulation
from .mixture import Mixture
from .shares import log_sum_exp

ORDER = "mixture_order"
# The reversed labelling loses this much, and this many times the dip between the two peaks, so
# that a chain which starts there slides over.
_LEAST_PENALTY = _TIMES_THE_DIP = 8.0
# In the default prior's sd of a contrast. Classes that the data do not part are parted by these.
_NUDGE, _LEAST_DISTANCE = 0.02, 0.5
_DECISIVE = 3.0  # log odds by which a prior must favour another order


def _log_prior(
    population: WholePopulation, names: list[str], priors: Priors, theta: Floats
) -> float:
    starts: Starts = {}
    with pm.Model(model=None) as model:
        for name in names:
            term = population.predictors.get(name, population.classes)
            term.build(priors, population.split(theta)[name], starts)
    started = [rv for rv in model.free_RVs if rv.name in starts]
    with np.errstate(all="ignore"):
        value = pt.sum([pm.logp(x, starts[x.name]).sum() for x in started]).eval(mode=NUMPY_MODE)
    return float(value) if value == value else -np.inf


def in_order_of_priors(population: WholePopulation, priors: Priors, theta: Floats) -> Floats:
    """theta, or another labelling of it if the user's priors clearly mean that one."""
    if population.classes.n_hidden == 1:
        return theta
    mixture = Mixture(population, Likelihood(population))
    names = [*mixture.rows_of, "class_share"]
    asked = {label for name in names for label in population.terms[name].prior_names}
    own = {label: prior for label, prior in priors.items() if label in asked}
    own = {label: prior for label, prior in own.items() if not hasattr(prior, "create_variable")}
    if not own or not mixture.is_symmetric:
        return theta
    labellings = [mixture.remixed(theta, order) for order in permutations(range(mixture.size))]
    scores = np.array([_log_prior(population, names, own, each) for each in labellings])
    return labellings[scores.argmax()] if scores.max() > scores[0] + _DECISIVE else theta


def add_order(population: WholePopulation, theta: Floats, rows: Parameters) -> None:
    """Tie the labels of any hidden classes to those at theta, unless the model tells them apart."""
    if population.classes.n_hidden == 1:
        return
    mixture = Mixture(population, likelihood := Likelihood(population))
    if not mixture.is_symmetric:
        return
    orders = np.array(list(permutations(range(mixture.size))))
    # Each labelling's score is linear in the rows: their product with the peak's, both centred.
    slopes: dict[str, Floats] = {}
    at_peak = np.zeros(len(orders))
    for name, values in mixture.values(theta).items():
        predictor, places = population.predictors[name], mixture.rows_of[name]
        width, is_usual = predictor.default.slope_width, predictor.is_usual[places[:, 0]]
        centred = (values - values.mean(axis=1, keepdims=True))[is_usual] / width
        centred += _NUDGE * mixture.ladder * (not slopes)
        slopes[name] = np.zeros((len(orders), len(predictor.matrix)))
        for own, order in zip(slopes[name], orders, strict=True):
            np.add.at(own, places[is_usual][:, order], centred / (width * len(centred)))
        at_peak += (centred[:, orders] * centred[:, None]).sum(axis=2).mean(axis=0)
    dip = max(likelihood(theta)[0] - likelihood(mixture.merged(theta))[0], 0.0)
    distance = np.sqrt(np.ptp(at_peak))
    steepness = (_LEAST_PENALTY + _TIMES_THE_DIP * dip) / (
        distance * max(distance, _LEAST_DISTANCE)
    )
    scores = sum(pt.dot(steepness * (own - own[0]), rows[name]) for name, own in slopes.items())
    pm.Potential(ORDER, -log_sum_exp(scores))
