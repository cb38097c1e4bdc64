"""Integrates out of a model's density the animals that would only hold its parameters back.

Whoever moves the parameters by it must draw those animals afresh before anything reads them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from ...ops.base import Tensor
from ...ops.intensity import LogPartialExp
from ...ops.processes import Centres
from ...ops.random import process_of
from .animals import LatentAnimals, Latents, find_latents


def populations_of(model: pm.Model) -> list[Latents]:
    """Those whose centres this package's steps can move."""
    centres = [rv for rv in model.free_RVs if isinstance(process_of(rv), Centres)]
    return [found for rv in centres if (found := find_latents(model, rv))]


def has_void(inclusion: object) -> bool:
    """Whether all the undetected animals can be integrated out."""
    return getattr(inclusion, "void", None) is not None


def _log_count(model: pm.Model, latents: Latents, animals: LatentAnimals) -> Tensor:
    """The density of z, summed over the undetected animals and their centres, up to a constant.

    They are a thinned Poisson process, of which there is room for only so many.
    """
    inclusion, given = process_of(latents.z), latents.parameters()
    counts = np.bincount(inclusion.session, animals.is_detected).astype(np.int64)
    expected = given["expected"]
    missed = LogPartialExp(inclusion.sizes - counts)(expected - inclusion.void.of(given))
    return model.replace_rvs_by_values([(counts * pt.log(expected) - expected + missed).sum()])[0]


def other_terms(model: pm.Model, populations: dict[Latents, LatentAnimals]) -> Tensor:
    """The collapsed log density, less the terms of each animal's centre and history."""
    counted = {x: each for x, each in populations.items() if has_void(each.inclusion)}
    left = {x.z for x in counted} | {rv for x in populations for rv in (x.histories, x.centres)}
    others = [rv for rv in model.basic_RVs + model.potentials if rv not in left]
    return sum((_log_count(model, *pair) for pair in counted.items()), model.logp(others))


def collapsed_logp(model: pm.Model) -> Tensor:
    """The log density, with the undetected animals integrated out; failing that, the excluded.

    Their centres follow the density surface, which the data say little of where they are. So
    they would only hold its slopes, and their number its level.
    """
    found = {x: LatentAnimals(model, x) for x in populations_of(model) if x.z is not None}
    if not found:
        return model.logp()
    logp = other_terms(model, found)
    for (histories, centres, z), animals in found.items():
        seen, placed = model.logp([histories, centres], sum=False)
        included = model.rvs_to_values[z]
        term = (seen + included * placed).sum()
        if has_void(animals.inclusion):
            term = graph_replace(
                term, {included: pt.constant(animals.is_detected, dtype=included.dtype)}
            )
        logp += term
    return logp
