"""Checks what `sample` was asked for, before any work is done."""

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm

from .._compat.pymc import STEP_METHODS, BaseHMC
from ..errors import unknown_names
from ..steps.sweep import latent_variables

MOST_CHAINS, MOST_ITERATIONS, MOST_STORED_VALUES = 1_000, 20_000_000, 500_000_000
# Any of these hands the whole fit to pm.sample.
OWN_SAMPLER_KEYWORDS = {"step", "nuts_sampler", "nuts", "backend", "init"}
NOT_FOR_TRANSPORT = OWN_SAMPLER_KEYWORDS | {"target_accept", "trace"}
_STEP_OPTIONS = ("stretches", "cycles", "sweeps")
_SAMPLERS = ("auto", "transport", "nuts")


@dataclass(frozen=True)
class ChainSettings:
    """What every sampler is told."""

    draws: int
    tune: int | None
    chains: int
    cores: int | None
    progressbar: Any
    seed: Any
    starts: dict[str, Any]  # of free variables, on their natural scales
    is_hierarchical: bool  # such a model has no useful mode to start from

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @property
    def most_cores(self) -> int:
        return min(self.chains, self.cores or os.cpu_count() or 1)

    def tune_or(self, usual: int, hierarchical: int) -> int:
        """A sampler's own length of tuning, unless the user gave one."""
        own = hierarchical if self.is_hierarchical else usual
        return own if self.tune is None else self.tune


def keyword_problems(options: Mapping[str, Any], is_open: bool = False) -> list[str]:
    """The keywords that no sampler takes, some of which PyMC would pass over in silence."""
    known = {*signature(pm.sample).parameters, "target_accept", "nuts", "sampler"}
    known |= {step.name for step in STEP_METHODS} | ({"step_options"} if is_open else set())
    if options.keys() & OWN_SAMPLER_KEYWORDS:
        known |= {*signature(pm.NUTS.__init__).parameters, *signature(BaseHMC.__init__).parameters}
    problems = unknown_names("keyword", options, sorted(known - {"kwargs", "self"}))
    return problems + unknown_names("step option", options.get("step_options") or (), _STEP_OPTIONS)


def sampler_problems(sampler: Any, options: Mapping[str, Any], is_open: bool) -> list[str]:
    """Whether the sampler is unknown, or at odds with the model or with another keyword."""
    if sampler == "auto" or sampler not in _SAMPLERS:
        return unknown_names("sampler", [sampler], _SAMPLERS)
    if is_open:
        return ["An open model has only its own sampler. Leave out sampler=."]
    if sampler == "transport" and not isinstance(options.get("initvals") or {}, dict):
        return ["sampler='transport' disperses the chains itself. Give one dict of initvals."]
    clashes = NOT_FOR_TRANSPORT if sampler == "transport" else {"step"}
    return [
        f"sampler={sampler!r} cannot be used with {name}=. Leave one of them out."
        for name in options
        if name in clashes
    ]


def can_show_bar() -> bool:
    """PyMC's progress bar has a thin space, on which redirected output on Windows fails."""
    return bool("\u2009".encode(getattr(sys.stdout, "encoding", None) or "utf-8", "ignore"))


def by_name(initvals: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(getattr(key, "name", key)): value for key, value in initvals.items()}


def initval_problems(model: pm.Model, initvals: Any) -> list[str]:
    """The starting values, for all chains or for each, that name no free variable."""
    starts = [initvals] if isinstance(initvals, Mapping) else initvals
    given = {name: 0 for start in starts if start for name in by_name(start)}
    transformed = {value.name for value in model.value_vars}
    free = [rv.name for rv in model.free_RVs]
    unknown = unknown_names("free variable", (n for n in given if n not in transformed), free)
    return [f"initvals: {problem}" for problem in unknown]


def size_problems(model: pm.Model, chains: int, length: int, var_names: Any) -> list[str]:
    """Whether so many chains, each of this length with its tuning, are too many to hold."""
    if chains > MOST_CHAINS or chains * length > MOST_ITERATIONS:
        return [
            f"That is {chains:,} chains of {length:,} iterations; the limits are {MOST_CHAINS:,} "
            f"chains and {MOST_ITERATIONS:,} iterations in all. Lower draws=, tune= or chains=."
        ]

    def size(variable: Any) -> int:
        dims = model.named_vars_to_dims.get(variable.name) or ()
        labelled = math.prod(len(model.coords.get(dim) or [0]) for dim in dims)
        return max(labelled, math.prod(n or 1 for n in variable.type.shape))

    # Latents that would be too large are left out, unless they are asked for.
    latents = latent_variables(model)
    kept = (
        variable
        for variable in model.unobserved_RVs
        if (variable not in latents if var_names is None else variable.name in var_names)
    )
    values = chains * length * sum(map(size, kept))
    return [
        f"The fit would hold {values:,} values; the limit is {MOST_STORED_VALUES:,}. "
        "Lower draws= or chains=, or keep fewer variables with var_names=."
    ] * (values > MOST_STORED_VALUES)
