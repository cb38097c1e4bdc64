"""A closed model as arrays: all that the methods share, before any PyMC variable exists."""

from collections.abc import Mapping
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...data.habitat import Habitat
from ...data.survey import Survey
from ...data.units import common_unit
from ...distributions.encoding import cells_of, detections_of, last_occasions
from ...distributions.spacing import least_spread, node_spacing, spread_of
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Floats, Ints
from ...kernels.design import Animals
from ...kernels.population.closed import MarginalKernel, Mesh
from ...kernels.space.mesh import check_node_count
from ...ops.base import Tensor
from ..density import Density
from ..detection import DetectionModel, default_priors
from ..fingerprint import fingerprint
from ..formulas.covariates import is_repeated, matching
from ..formulas.predictor import Predictor, Starts
from ..formulas.priors import Priors, add_dimension, add_prior
from ..individuals import find_classes
from ..specs import Detection, Marginal, Method, SemiComplete


def habitat_by_session(survey: Survey, habitat: Any) -> tuple[Habitat, ...]:
    """One habitat for each session, each checked to lie around its detectors."""
    names = [session.name for session in survey.sessions]
    if isinstance(habitat, Mapping):
        by_name = {str(name): each for name, each in habitat.items()}
        habitat = [by_name.get(name) for name in names]
    habitats = tuple(habitat) if isinstance(habitat, list | tuple) else (habitat,) * len(names)
    if len(habitats) != len(names) or not all(isinstance(each, Habitat) for each in habitats):
        raise ModelError(
            "habitat must be a scr.Habitat, or a list or dict with one for each session "
            f"({some(names)})."
        )
    common_unit(survey, habitats)
    for each, detectors in {
        (h, s.detectors): 0 for h, s in zip(habitats, survey.sessions, strict=True)
    }:
        each.check_near(detectors)
    return habitats


class Structure:
    """The survey, habitat and specs of a closed model, checked and laid out for the kernels."""

    def __init__(
        self, survey: Survey, habitat: Any, density: Any, detection: Detection, method: Method
    ) -> None:
        design = DetectionModel(survey, detection)
        self.survey, self.detection, self.method = survey, detection, method
        self.habitats, sessions = habitat_by_session(survey, habitat), survey.sessions
        weak = default_priors(survey, cells_of(self.habitats[0]), detection.function)
        varying = {name for s in sessions for name, animals in s.conflicts.items() if animals}
        repeats = [name for name in varying if is_repeated(name, design.axes)]
        self.classes = find_classes(
            sessions, (name for name in design.variables if not matching(name, repeats))
        )
        problems = []
        try:
            self.density = Density.over(survey, self.habitats, density, weak["density"])
        except ModelError as error:
            problems.append(str(error))
        self.predictors, scheme = design.lay_out(
            self.classes.table, weak, method.tolerance, problems
        )
        raise_problems(problems, "closed_model", ModelError)
        assert scheme is not None
        self.scheme = scheme
        self.counts = np.array([session.n_individuals for session in sessions])
        self.detections = detections_of(sessions)
        self.animals = Animals.unknown(
            self.scheme, np.repeat(np.arange(len(sessions)), self.counts)
        )
        last = np.concatenate([last_occasions(session) for session in sessions])
        self.animals = self.animals._replace(classes=self.classes.allowed, last_occasion=last)
        self.landscape = self._landscape(void_only=False)

    @cached_property
    def _least_spread(self) -> float | None:
        """Where σ is fixed or varies, the spread of detections at its smallest."""
        sigma = self.predictors["sigma"]
        if not sigma.terms:
            return spread_of(float(np.exp(sigma.offset.min())), self.detection.function)
        if len(sigma.matrix) == 1:
            return None
        found, animals = self.detections, self.animals
        first = np.searchsorted(found.animal, np.arange(len(animals.session)))
        klass, rows = animals.classes.argmax(axis=1), np.zeros(len(first), dtype=np.int64)
        for index, session in enumerate(self.scheme.sessions):
            here = animals.session == index
            at = found.detector[first[here]], session.group[found.occasion[first[here]]]
            rows[here] = session.rows_at(klass[here], 0, *at)[1]  # type: ignore[arg-type]
        return least_spread(self.survey, rows)

    def _landscape(self, void_only: bool) -> Mesh:
        method, terrains = self.method, self.density.terrains
        spacings = {}
        for cells in {terrain.cells: 0 for terrain in terrains}:
            is_own = isinstance(method, SemiComplete if void_only else Marginal)
            spacing = getattr(method, "spacing", None) if is_own else None
            if getattr(method, "centres", None) == "categorical":
                spacing = cells.spacing
            spacings[cells] = spacing or node_spacing(
                self.survey, cells, self.detection.function, void_only, self._least_spread
            )
            check_node_count(cells, spacings[cells])
        return Mesh(terrains, self.density.n_rows, tuple(spacings[t.cells] for t in terrains))

    @cached_property
    def void_landscape(self) -> Mesh:
        """Nodes for the void probability alone, which can be coarser."""
        return self._landscape(void_only=True)

    @cached_property
    def kernel(self) -> MarginalKernel:
        return MarginalKernel(self.scheme, self.landscape, self.animals, self.detections)

    @property
    def all_predictors(self) -> list[Predictor]:
        return [self.density.predictor, *self.predictors.values()]

    @property
    def prior_names(self) -> list[str]:
        names = [name for predictor in self.predictors.values() for name in predictor.prior_names]
        names += ["class_share"] * (self.scheme.n_classes > 1)
        return self.density.prior_names + names + ["psi"] * bool(getattr(self.method, "less", None))

    @cached_property
    def animal_names(self) -> list[str]:
        prefix = self.survey.has_sessions
        return [
            f"{session.name}: {name}" if prefix else name
            for session in self.survey.sessions
            for name in session.individuals["individual"].tolist()
        ]

    def unestimable(self, priors: Priors) -> list[str]:
        """What the data cannot estimate, unless it is fixed or has one of these priors."""
        found, base = self.detections, self.detection.base_name
        places = len(np.unique(np.column_stack([found.animal, found.xy]), axis=0))
        if len(found.animal) == 0:
            cause, names = "Nothing was detected", [base, "sigma"]
        elif found.count.sum() == self.counts.sum():
            cause, names = "There are no recaptures", [base, "sigma"]
        elif places == self.counts.sum():
            cause, names = "No animal was recaptured at a second place", ["sigma"]
        else:
            return []
        names = [
            n for n in names if self.predictors[n].prior_names and not {n, f"{n}_coef"} & {*priors}
        ]
        return [
            f"{cause}, so {' and '.join(names)} cannot be estimated, and neither can density. "
            f"Pool with more data, or give priors for {' and '.join(names)} from another study."
        ] * bool(names)

    def split(self, theta: Floats) -> list[Floats]:
        """Standardised coefficients: those of each predictor, then those of the class shares."""
        return np.split(theta, self._stops)

    @cached_property
    def _stops(self) -> Ints:
        return np.cumsum([len(predictor.terms) for predictor in self.all_predictors])

    @property
    def n_coefficients(self) -> int:
        return int(self._stops[-1]) + self.scheme.n_classes - 1

    def build_detection(self, priors: Priors, theta: Floats, starts: Starts) -> list[Tensor]:
        """Add the detection variables. Returns rows of base, log σ, log κ and log class share."""
        pairs = zip(self.predictors.values(), self.split(theta)[1:], strict=False)
        rows = [predictor.build(priors, own, starts) for predictor, own in pairs]
        if self.scheme.n_classes == 1:
            return [*rows, pt.zeros(1)]
        prior = priors.get("class_share", pm.Dirichlet.dist(np.ones(self.scheme.n_classes)))
        if getattr(prior, "ndim", 1) != 1:
            raise ModelError(
                "The prior for 'class_share' must be a vector, such as pm.Dirichlet.dist."
            )
        shares = add_prior("class_share", prior, add_dimension("class", self.classes.names))
        return [*rows, pt.log(shares / shares.sum())]

    def data_fingerprint(self) -> str:
        """Equal for two models whose likelihoods are of the same data, and so can be compared."""
        return fingerprint(self.survey, [], self.classes.allowed)

    def fingerprint(self) -> str:
        """Stands for the data and specs, whatever the machine or the order of records."""
        return fingerprint(
            self.survey,
            self.all_predictors,
            self.detection.function,
            [type(self.method).__name__, *astuple(self.method)],
            self.classes.allowed,
            [(habitat.xy, habitat.usable) for habitat in self.habitats],
        )
