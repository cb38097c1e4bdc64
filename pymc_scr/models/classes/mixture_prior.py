"""What a mixture's posterior needs beyond its coefficients' priors, so that chains can agree.

Labels could swap. So each labelling of a draw gets a weight, by how near it lies to the
likelihood's peak, and the weights sum to 1 over the labellings. The nearest takes nearly all the
posterior, nothing that is blind to labels changes, and no sampler meets a wall.

A class could also fade from sight, and then hold any number of animals. So the default prior
asks that each class give a few of the detections.
"""

import math
from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._compat.linker import NUMPY_MODE
from ...kernels.arrays import Floats, Parameters
from ...ops.base import Tensor
from ..formulas.columns import MIXTURE
from ..formulas.links import LOG
from ..formulas.priors import Priors, Starts
from ..likelihood import Likelihood
from ..population import WholePopulation
from .mixture import Mixture
from .shares import log_sum_exp

MIXTURE_PRIOR = "mixture_prior"
# The reversed labelling loses this much, and this many times the dip between the two peaks, so
# that a chain which starts there slides over.
_LEAST_PENALTY = _TIMES_THE_DIP = 8.0
# In the default prior's sd of a contrast. Classes that the data do not part are parted by these.
_NUDGE, _LEAST_DISTANCE = 0.02, 0.5
_DECISIVE = 3.0  # log odds by which a prior must favour another order
_LEAST_DETECTIONS = 3
# The detections that an animal gives go as these powers of the parameters, whichever source's.
_POWERS = {("lambda0", "p0"): 1, ("sigma",): 2}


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


def _log_order(
    population: WholePopulation, mixture: Mixture, theta: Floats, rows: Parameters
) -> Tensor:
    """The log weight of the rows' labelling, where theta has the one that is wanted."""
    likelihood = Likelihood(population)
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
    return -log_sum_exp(scores)


def _log_seen(population: WholePopulation, mixture: Mixture, rows: Parameters) -> Tensor:
    """About the log chance that every class gives at least a few of the survey's detections."""
    hidden = population.classes.table[MIXTURE].to_numpy(int) - 1
    shares = pt.exp(rows["class_share"]).reshape((-1, len(hidden))).sum(axis=0)
    logs = pt.log(shares @ np.eye(mixture.size)[hidden])
    for kinds, power in _POWERS.items():
        for name in (names := [x for x in mixture.rows_of if x.partition("_")[0] in kinds]):
            predictor, places = population.predictors[name], mixture.rows_of[name]
            values = rows[name][places[predictor.is_usual[places[:, 0]]]]
            values = values if predictor.link == LOG else -pt.softplus(-values)
            logs += power * values.mean(axis=0) / len(names)
    logs += math.log(max(int(population.detections.count.sum()), 1)) - log_sum_exp(logs)
    return -pt.softplus(math.lgamma(_LEAST_DETECTIONS + 1) - _LEAST_DETECTIONS * logs).sum()


def add_mixture_prior(
    population: WholePopulation, priors: Priors, theta: Floats, rows: Parameters
) -> None:
    """Tie any hidden classes' labels to those at theta; and keep the classes in sight."""
    if population.classes.n_hidden == 1:
        return
    mixture, terms = Mixture(population, Likelihood(population)), []
    if mixture.is_symmetric:
        terms.append(_log_order(population, mixture, theta, rows))
    asked = {label for name in mixture.rows_of for label in population.terms[name].prior_names}
    if not asked & set(priors):
        terms.append(_log_seen(population, mixture, rows))
    if terms:
        pm.Potential(MIXTURE_PRIOR, sum(terms))
