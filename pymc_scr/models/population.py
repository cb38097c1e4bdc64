"""Populations: which animals there are and where they live. Fits and results ask only this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, Protocol, Self

import numpy as np

from ..data.habitat import Habitat
from ..data.sources.checks import check_fixes_in
from ..data.survey import Survey
from ..data.units import common_unit
from ..errors import ModelError, some
from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.joint.observation import surveys_of
from ..kernels.observation import DetectorArray
from ..kernels.population.posterior import NodePosterior, Residents
from ..kernels.records import Detections
from ..kernels.space.mesh import Mask, Mesh
from ..kernels.space.state_space import StateSpace
from .classes.table import Classes
from .density import Density
from .fingerprint import fingerprint
from .formulas.predictor import Predictor, Quantity
from .formulas.priors import Priors
from .specs import Method


class Term(Protocol):
    """One parameter as a function of standardised coefficients, theta."""

    @property
    def size(self) -> int: ...
    @property
    def prior_names(self) -> list[str]: ...
    def rows(self, theta: Floats) -> Floats: ...
    def pull_back(self, theta: Floats, by_row: Floats) -> Floats: ...
    def quantities(self, theta: Floats) -> list[Quantity]: ...


class Population(ABC):
    """A survey and a model of it, checked and laid out as arrays, before any PyMC variable."""

    survey: Survey
    habitats: tuple[Habitat, ...]  # by session
    observation: DetectorArray
    terms: dict[str, Term]  # by parameter
    predictors: dict[str, Predictor]  # of the parameters that take formulas
    animal_names: list[str]
    detections: Detections  # by those animals
    latents: tuple[str, ...] = ()  # the variables that its methods read among the parameters

    @property
    def prior_names(self) -> list[str]:
        return [name for term in self.terms.values() for name in term.prior_names]

    @property
    def n_coefficients(self) -> int:
        return sum(term.size for term in self.terms.values())

    def split(self, theta: Any) -> dict[str, Any]:
        """Standardised coefficients, by parameter."""
        stops = accumulate(term.size for term in self.terms.values())
        pairs = zip(self.terms.items(), stops, strict=True)
        return {name: theta[stop - term.size : stop] for (name, term), stop in pairs}

    def largest(self, name: str, parameters: Parameters) -> float:
        """A parameter's largest value, but for any that only very unusual animals have."""
        labels = {part.names.get(name, name) for part in surveys_of(self.observation)}
        predictors = (self.predictors[label] for label in labels)
        return max(float(p.link.inverse(parameters[p.name][p.is_usual].max())) for p in predictors)

    @abstractmethod
    def unestimable(self, priors: Priors) -> list[str]:
        """What the data cannot estimate, unless it is fixed or has one of these priors."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Stands for the data and specs, whatever the machine or the order of records."""

    @abstractmethod
    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> Survey:
        """The survey over again, with the sessions and detectors of the real one."""

    def warnings(self, draws: Sequence[Parameters]) -> list[str]:
        """What a few draws of the fitted parameters show to be wrong with the model."""
        return []

    def alive(self, parameters: Parameters) -> Floats:
        """By animal and session: the chance that it is alive, or NaN where nothing is said."""
        raise ModelError("This needs an open model: in a closed one no animal dies or moves.")

    def path(self, parameters: Parameters, animal: int, rng: Any) -> tuple[Floats, Floats]:
        """By session: a draw of one animal's activity centre, and its weight as a living one."""
        raise ModelError("This needs an open model: in a closed one no animal dies or moves.")

    def whole(self) -> "WholePopulation":
        """Itself, if it counts the animals that were never detected."""
        raise ModelError(
            "This needs a model of the whole population. open_model follows marked animals along "
            "latent paths, so it has no abundance, density, AIC or LOO: fit it with scr.sample, "
            "and check it with scr.goodness_of_fit. scr.jolly_seber_model has them all."
        )


class PopulationKernel(Protocol):
    """The sum over activity centres on one mesh."""

    def loglik(self, parameters: Parameters) -> float: ...
    def loglik_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]: ...
    def pointwise(self, parameters: Parameters) -> Floats: ...
    def posteriors(self, parameters: Parameters) -> list[NodePosterior]: ...
    def residents(self, parameters: Parameters, rng: Any) -> list[Residents]: ...


class WholePopulation(Population):
    """A Poisson process of animals, detected or not, whose activity centres can be summed out."""

    density: Density
    classes: Classes
    mesh: Mesh
    method: Method
    # The variable of `realise` that `kernel.residents` reads, so as to agree with a fit's N.
    realised_by = "N"

    def whole(self) -> Self:
        return self

    @abstractmethod
    def kernel_on(self, mesh: Mesh) -> PopulationKernel: ...

    @cached_property
    def kernel(self) -> PopulationKernel:
        return self.kernel_on(self.mesh)

    def records_fingerprint(self) -> str:
        """Equal for two models that explain the same records, whatever classes they make."""
        return fingerprint(self.survey, [])

    @abstractmethod
    def data_fingerprint(self) -> str:
        """Equal for two models whose likelihoods are of the same data, and so can be compared."""

    @abstractmethod
    def realise(self, parameters: Parameters, rng: np.random.Generator) -> dict[str, Any]:
        """A draw of the numbers of animals, detected or not: `N` by session, and any others."""

    def labels_of(self, name: str) -> dict[str, list[str]]:
        """The dimensions of one of those, with their labels."""
        names = [session.name for session in self.survey.sessions]
        return {"session": names} if self.survey.has_sessions else {}

    @property
    def n_located(self) -> Ints:
        """By session: the animals that have maps of their own. The rest share one."""
        return np.array([session.n_individuals for session in self.survey.sessions])

    def sessions_of(self, animals: Sequence[int]) -> list[int]:
        """The sessions in which any of these animals may be alive."""
        return list(range(len(self.habitats)))

    @property
    def expected_masks(self) -> tuple[Mask, ...]:
        """By session: the row of `expected_density` that each cell has."""
        return self.density.masks

    def expected_density(self, parameters: Parameters) -> Floats:
        """Animals per squared unit, by row."""
        return np.exp(parameters["density"])

    def expected_in_groups(self, parameters: Parameters, members: Floats) -> list[Floats]:
        """By session: that density by group and cell, given 1 or 0 by group and class."""
        density = self.expected_density(parameters)
        found = [density[None, mask.density_row] for mask in self.expected_masks]
        if members.all():
            return found
        shares = self.classes.by_cell
        return [own * (members @ shares(parameters, at).T) for at, own in enumerate(found)]

    def expected_abundance(self, parameters: Parameters) -> Floats:
        """E[N] by session."""
        density = self.expected_density(parameters)
        return np.array(
            [mask.cells.area @ density[mask.density_row] for mask in self.expected_masks]
        )

    @cached_property
    def state_space(self) -> StateSpace:
        return StateSpace.whole(self.density.masks, self.density.n_rows, self.method.is_categorical)

    def quantities(self, theta: Floats) -> list[Quantity]:
        """What `fit_mle` reports."""
        parts = self.split(theta).items()
        return [each for name, own in parts for each in self.terms[name].quantities(own)]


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
        for layout in getattr(detectors, "layouts", [detectors]):
            each.check_near(layout)
    check_fixes_in(habitats, survey)
    return habitats
