"""The closed population, as arrays: all that its methods share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.survey import Survey
from ...distributions.encoding import cells_of, detections_of, last_occasions
from ...distributions.spacing import node_spacing
from ...errors import ModelError, raise_problems
from ...kernels.arrays import Parameters
from ...kernels.histories.simulate import draw_categories
from ...kernels.joint.observation import surveys_of
from ...kernels.population.closed import MarginalKernel
from ...kernels.space.mesh import Mesh, check_node_count
from ...kernels.space.share_map import shares_at
from ...kernels.space.state_space import draw_points
from ..checks import coarse_nodes, mean_parameters, narrow_buffer
from ..classes.checks import coarse_classes
from ..classes.find import ClassOptions, find_classes
from ..density import Density
from ..detection import default_priors
from ..fingerprint import fingerprint, with_shape
from ..formulas.priors import Priors
from ..individuals import sightings
from ..least_cost import add_cost, coarse_paths
from ..population import WholePopulation, habitat_by_session
from ..simulation.observe import Present, check_animals, observe, with_classes
from ..sources.detection import detection_model
from ..sources.scales import smallest_spread, unshown
from ..specs import Augmentation, Marginal, Method, SemiComplete


class ClosedPopulation(WholePopulation):
    """Animals that stay where they are. Each session has a population of its own."""

    mesh_of_undetected: Mesh | None = None  # where augmentation's sampler integrates them out

    def __init__(
        self,
        survey: Survey,
        habitat: Any,
        density: Any,
        detection: Any,
        method: Method,
        classes: ClassOptions | None = None,
    ) -> None:
        design = detection_model(survey, detection)
        self.survey, self.method = survey, method
        self.habitats, sessions = habitat_by_session(survey, habitat), survey.sessions
        default = default_priors(survey, cells_of(self.habitats[0]), design.function)
        self.classes = find_classes(
            survey, self.habitats, sightings(sessions), design.formulas, design.axes, classes
        )
        problems = []
        try:
            self.density = Density.over(survey, self.habitats, density, default["density"])
        except ModelError as error:
            problems.append(str(error))
        predictors, observation = design.lay_out(
            self.classes.table, default, method.tolerance, problems
        )
        raise_problems(problems, "closed_model", ModelError)
        assert observation is not None
        self.observation = replace(observation, share_map=self.classes.share_map)
        self.predictors = {"density": self.density.predictor, **predictors}
        self.terms = {"density": self.density, **predictors, "class_share": self.classes}
        self.animal_names = [
            f"{session.name}: {name}" if survey.has_sessions else name
            for session in sessions
            for name in session.individuals["individual"].tolist()
        ]
        self.counts = np.array([session.n_individuals for session in sessions])
        self.detections = detections_of(sessions)
        self.animals = self.observation.unknown_animals(
            np.repeat(np.arange(len(sessions)), self.counts)
        )
        last = np.concatenate([last_occasions(session) for session in sessions])
        self.animals = self.animals._replace(classes=self.classes.allowed, last_occasion=last)
        self.mesh = self._mesh(method.spacing if isinstance(method, Marginal) else None, False)
        if design.cost is not None:
            self.observation = add_cost(self, design.cost, self.observation)

    @cached_property
    def _least_spread(self) -> float | None:
        return smallest_spread(self, self.animals, self.detections)

    def _mesh(self, spacing: float | None, void_only: bool) -> Mesh:
        masks, function, spacings = self.density.masks, self.observation.function, {}
        for cells in dict.fromkeys(mask.cells for mask in masks):
            spacings[cells] = (cells.spacing if self.method.is_categorical else spacing) or (
                node_spacing(self.survey, cells, function, void_only, self._least_spread)
            )
            check_node_count(cells, spacings[cells])
        return Mesh(masks, self.density.n_rows, tuple(spacings[mask.cells] for mask in masks))

    @cached_property
    def void_mesh(self) -> Mesh:
        """Nodes for the void probability alone, which can be coarser."""
        method = self.method
        return self._mesh(method.spacing if isinstance(method, SemiComplete) else None, True)

    def kernel_on(self, mesh: Mesh) -> MarginalKernel:
        return MarginalKernel(self.observation, mesh, self.animals, self.detections)

    @property
    def prior_names(self) -> list[str]:
        has_less = isinstance(self.method, Augmentation) and self.method.less is not None
        return super().prior_names + ["psi"] * has_less

    def unestimable(self, priors: Priors) -> list[str]:
        cause, names = unshown(self.survey, self.observation)
        names = [
            n
            for n in names
            if self.predictors[n].prior_names and not self.predictors[n].has_prior(priors)
        ]
        return [
            f"{cause}, so {' and '.join(names)} cannot be estimated, and neither can density. "
            f"Pool with more data, or give priors for {' and '.join(names)} from another study."
        ] * bool(names)

    def realise(self, parameters: Parameters, rng: np.random.Generator) -> dict[str, Any]:
        missed = self.expected_abundance(parameters) - self._void.evaluate(parameters)[1]
        return {"N": self.counts + rng.poisson(np.clip(missed, 0.0, 1e15))}

    @cached_property
    def _void(self) -> MarginalKernel:
        return MarginalKernel(self.observation, self.mesh)

    def sessions_of(self, animals: Sequence[int]) -> list[int]:
        return np.unique(self.animals.session[animals]).tolist()

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> Survey:
        space, sessions = self.state_space, []
        expected = space.areas @ np.exp(parameters["density"])
        intensity = space.intensity(parameters["density"])
        check_animals(expected.sum())
        counts = rng.poisson(expected)
        for index, (real, count) in enumerate(zip(self.survey.sessions, counts, strict=True)):
            centres = draw_points(intensity, here := np.full(count, index), rng)
            shares = shares_at(self.classes.share_map, parameters["class_share"], here, centres)
            if len(shares) == 1:
                klass = rng.choice(shares.shape[1], count, p=shares[0] / shares.sum())
            else:
                klass = draw_categories(shares, rng)
            present = Present(counts[:index].sum() + np.arange(count), centres, klass)
            new, seen = observe(real, index, self.observation, parameters, present, rng)
            sessions.append(with_classes(new, self.classes.observable, klass[seen]))
        return Survey.from_sessions(sessions, self.survey.unit)

    def warnings(self, draws: Sequence[Parameters]) -> list[str]:
        found, method = narrow_buffer(self, mean_parameters(draws)), self.method
        if isinstance(method, Marginal):
            found += coarse_nodes(self.kernel_on, self.mesh, method, draws)
        elif isinstance(method, SemiComplete) and not method.is_categorical:
            found += coarse_nodes(
                partial(MarginalKernel, self.observation), self.void_mesh, method, draws
            )
        elif self.mesh_of_undetected and not method.is_categorical:
            void = partial(MarginalKernel, self.observation)
            found += coarse_nodes(void, self.mesh_of_undetected, SemiComplete(), draws)
        return found + coarse_classes(self, draws) + coarse_paths(self, mean_parameters(draws))

    def data_fingerprint(self) -> str:
        return fingerprint(self.survey, [], self.classes.data_key())

    def fingerprint(self) -> str:
        return fingerprint(
            self.survey,
            with_shape(self.predictors),
            [part.observation.function.key for part in surveys_of(self.observation)],
            self.method.key(),
            self.classes.key(),
            [(habitat.xy, habitat.usable) for habitat in self.habitats],
        )
