"""Each detected animal's class, given its records; and whether the nodes were enough for them."""

from collections.abc import Sequence

import numpy as np

from ...errors import some
from ...kernels.arrays import Floats, Parameters, group_ids
from ..population import WholePopulation
from .quadrature import RADIUS

_CHECKED_DRAWS = 4
# A normal peak with this much on one node is integrated to about 5%.
_MOST_ON_A_NODE = 0.9
_EDGE, _MOST_AT_EDGE = RADIUS - 1.0, 0.02  # in standard deviations; a share of the animals


def memberships(population: WholePopulation, parameters: Parameters) -> Floats:
    """By detected animal and class: the chance that it is of that one."""
    found = np.zeros(population.classes.allowed.shape)
    for session in population.kernel.posteriors(parameters):
        entries = session.centres.tocoo()
        here = np.zeros((len(session.animals), found.shape[1]))
        np.add.at(here, (entries.row, entries.col // session.nodes.size), entries.data)
        # Where it may be dead the chances sum to less, so take a session in which it was seen.
        is_surer = here.sum(axis=1) > found[session.animals].sum(axis=1)
        found[session.animals[is_surer]] = here[is_surer]
    return found / found.sum(axis=1, keepdims=True)


def coarse_classes(population: WholePopulation, draws: Sequence[Parameters]) -> list[str]:
    """Warn if the nodes for a covariate or a random effect are too far apart, or end too soon."""
    classes, found = population.classes, []
    if (quadrature := classes.quadrature) is None:
        return []
    draws = draws[:: max(len(draws) // _CHECKED_DRAWS, 1)]
    chances = np.array([memberships(population, draw) for draw in draws])
    labels = [repr(each.name) for each in quadrature.measurements]
    labels += [f"(1|individual) in {name}" for name in quadrature.effects]
    for at, label in enumerate(labels):
        node = group_ids(quadrature.nodes.points[:, at])[0]
        by_node = chances @ (np.eye(node.max() + 1)[node] * quadrature.is_summed[:, [at]])
        if (is_narrow := by_node.max(axis=2, initial=0).mean(axis=0) > _MOST_ON_A_NODE).any():
            spacing = quadrature.spacings[at]
            found.append(
                f"The nodes for {label}, {spacing:g} sd apart, are too coarse for animal "
                f"{some(np.array(population.animal_names)[is_narrow])}, whose many detections "
                f"pin its value down. Refit with class_spacing={spacing / 2:.2g} or less."
            )
    shares = np.exp([draw["class_share"][: len(classes.table)] for draw in draws]).mean(axis=0)
    is_far = quadrature.is_on_grid & (quadrature.distances > _EDGE)
    if (far := shares[is_far].sum()) > _MOST_AT_EDGE:
        found.append(
            f"The fit puts {far:.0%} of the animals at values of {some(labels)} far from those "
            "of any that was detected, where the nodes end. Density then rests on an "
            "extrapolation, and may be too low. Use classes, or priors on the covariate."
        )
    return found
