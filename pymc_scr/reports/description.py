"""A model in words, for a methods section."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ..data.base import span
from ..errors import some
from ..inference.estimates import unit_of
from ..io.display import Block, Document, rounded
from ..io.progress import shows_progress
from ..models.formulas.predictor import Predictor
from ..models.frame import ModelFrame, frame_of
from ..models.population import Population, WholePopulation
from ..models.recipe import FileCopy
from ..models.specs import Augmentation, SemiComplete
from .detection import detection_words
from .priors import prior_table

_MOST_HABITATS = 4
# The factory's arguments that have a section of their own.
_TOLD = ("survey", "habitat", "detection", "method", "priors", "tolerance")
_BY_SOURCE = re.compile(r"^(lambda0|p0|sigma|kappa|cost)_.*")
_MEANINGS = {
    "tagged_share": "the chance that an animal was tagged before the survey",
    "density": "activity centres per km²",
    "lambda0": "the encounter rate at an animal's activity centre, per unit of effort",
    "p0": "the chance of detection at an animal's activity centre, for one unit of effort",
    "sigma": "the scale on which detection falls with distance",
    "kappa": "the shape of that fall",
    "cost": "the ground's resistance to movement",
    "survival": "the chance of surviving one unit of time",
    "recruitment": "new animals per head and unit of time",
    "dispersal": "the mean distance that an activity centre moves between sessions",
    "recovery": "the chance that a death is found",
}


def is_open(population: Population) -> bool:
    return "survival" in population.predictors


def _population(population: Population) -> str:
    if not isinstance(population, WholePopulation):
        return (
            "A robust-design model of survival and dispersal. Each marked animal is followed from "
            "the session of its first capture. It may die, or move its activity centre, between "
            "sessions but not within one. The model estimates neither recruitment nor abundance."
        )
    if is_open(population):
        return (
            "A spatial Jolly-Seber model. The first session's activity centres are a Poisson "
            "process over the habitat. Between sessions animals die, survivors may move within "
            "the habitat, and recruits arrive in proportion to the density surface. Within a "
            "session the population is closed."
        )
    each = " Each session has a population of its own." * population.survey.has_sessions
    return (
        "A spatial capture-recapture model of a closed population. Activity centres are a Poisson "
        f"process over the habitat, and no animal comes, goes or moves its centre.{each}"
    )


def _classes(population: Population) -> list[str]:
    if not isinstance(population, WholePopulation) or len(population.classes.table) < 2:
        return []
    classes = population.classes
    columns = [f"{name} ({some(values.unique())})" for name, values in classes.groups.items()]
    for each in classes.quadrature.measurements if classes.quadrature else ():
        columns.append(f"{each.name} (continuous, and {'log-' * each.is_log}normal)")
    if classes.quadrature and classes.quadrature.effects:
        columns.append(f"a normal random effect on {some(classes.quadrature.effects)}")
    text = (
        f"Animals differ by {' and '.join(columns)}. Where an animal's value is not known, as for "
        "all that were never detected, it is summed over."
    )
    hidden = (
        " No animal's mixture class is known. On top of the priors below, one penalty keeps the "
        "labels in one order unless the model tells them apart, and under the default priors "
        "another keeps each class from going undetected."
    )
    return [text + hidden * (classes.n_hidden > 1)]


def _settings(frame: ModelFrame) -> dict[str, str]:
    """The factory's other arguments, such as a kernel or the sessions' times."""

    def text(value: Any) -> str:
        if isinstance(value, FileCopy):
            return value.name
        if isinstance(value, dict):
            return some(f"{key}: {text(each)}" for key, each in value.items())
        if isinstance(value, list | tuple | range) or (
            isinstance(value, np.ndarray) and value.ndim
        ):
            return some(map(text, value), 20)
        if hasattr(value, "__len__") and not isinstance(value, str | np.ndarray):
            return f"{len(value):,} rows"
        return str(value)

    given = frame.recipe.arguments if frame.recipe else {}
    defaults = {"recovery", "dispersal"} | ({"tagged"} if given.get("telemetry") is None else set())
    shown = {
        name: text(value)
        for name, value in given.items()
        if name not in {*_TOLD, *frame.predictors, *defaults} and value is not None
    }
    if isinstance(given.get("recovery"), dict):
        shown["recovery by cause"] = text(given["recovery"])
    if (times := getattr(frame.population, "times", None)) is not None:
        shown["time"] = some((f"{each:g}" for each in times), 30)
    return shown


def _formula(predictor: Predictor, frame: ModelFrame) -> str:
    if predictor.expression is not None:
        return f"an expression in {some(frame.built_from.get(predictor.name) or ['constants'])}"
    if predictor.design is None:
        return f"fixed at {span(predictor.link.inverse(predictor.offset).round(12))}"
    formula = predictor.design.formula
    groups = [*formula.groups, *["individual"] * (predictor.deviates is not None)]
    return " + ".join([f"~ {formula.fixed}", *(f"(1|{group})" for group in groups)])


def _habitats(population: Population) -> list[Block]:
    names = [session.name for session in population.survey.sessions]
    distinct = list(dict.fromkeys(population.habitats))
    found: list[Block] = []
    for habitat in distinct[:_MOST_HABITATS]:
        own = [name for name, h in zip(names, population.habitats, strict=True) if h is habitat]
        facts = dict(habitat._with(unit=population.survey.unit)._facts())
        found += ["The habitat" + f" of session {some(own)}" * (len(distinct) > 1) + ":", facts]
    more = len(distinct) - _MOST_HABITATS
    return found + [f"Other sessions have {more:,} more habitats."] * (more > 0)


def _method(population: Population, model: pm.Model) -> list[Block]:
    if not isinstance(population, WholePopulation):
        return ["Each animal's centres are sampled, and its time of death is summed out."]
    method, mesh, unit = population.method, population.mesh, population.survey.unit
    where = "cell centres" if method.is_categorical else "anywhere in the habitat"
    facts = {"method": "marginal", "centres": where}
    text = "Activity centres are integrated out, by a sum over a square grid of nodes."
    if is_open(population):
        text += " Entries and deaths are summed out too, so there is no augmentation."
    if isinstance(method, SemiComplete):
        mesh, facts["method"] = getattr(population, "void_mesh", mesh), "semi-complete"
        text = (
            "The detected animals' activity centres are sampled. The others enter through the "
            "chance of going undetected, which is summed over a square grid of nodes."
        )
    if isinstance(method, Augmentation):
        facts["method"] = "augmentation" + " with LESS" * bool(method.less)
        facts["animals"] = f"{len(model.coords['individual']):,}, detected or augmented"
        text = "Each of a fixed number of animals has a latent centre, and may or may not exist."
        if method.less:
            given = {k: f"{v:g}" for k, v in vars(method.less).items() if v is not None}
            facts |= given or {"windows": "of the default size"}
            text += " Each is confined to a window, which is an approximation."
    else:
        counts = [np.count_nonzero(np.diff(part.nodes.areas.indptr)) for part in mesh.parts]
        spacings = [float(f"{each:.4g}") for each in mesh.spacings]
        facts["nodes"] = f"{span(counts)}, {span(spacings)} {unit} apart"
    return [text, facts | {"tolerance": f"hazards under {method.tolerance:g} are cut off"}]


class Description(Document):
    """The result of `describe`. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    text, html : str
    parameters : DataFrame
        By parameter: its `formula`, `link` and `unit`.
    priors : DataFrame
        By term: its `prior`, that prior's central 95% from `lower` to `upper`, the `unit` or link
        scale of those, and its `source`: "default" or "given".
    """

    def __init__(self, model: pm.Model) -> None:
        self._frame = frame = frame_of(model)
        self._method = _method(frame.population, model)
        rows = {
            name: (_formula(each, frame), each.link.name, unit_of(name, frame.population))
            for name, each in frame.predictors.items()
        }
        table = pd.DataFrame(rows.values(), list(rows), ["formula", "link", "unit"])
        self.parameters, self.priors = table.rename_axis("parameter"), prior_table(model, frame)

    def _priors(self) -> list[Block]:
        if self.priors.empty:
            return ["Nothing is estimated."]
        rows = [
            (
                term,
                prior,
                f"{_two_figures(low, high - low)} to {_two_figures(high, high - low)} {unit}",
            )
            if np.isfinite(low)
            else (term, prior, "")
            for term, prior, low, high, unit, _ in self.priors.itertuples()
        ]
        cells = pd.DataFrame(rows, columns=["term", "prior", "95% of it"])
        given = self.priors.index[self.priors["source"] == "given"]
        note = (
            f"Given: {some(given, 30)}. Any others are defaults."
            if len(given)
            else "All are defaults."
        )
        note += " A link in place of a unit says that the term is on that scale."
        if self.priors.index.str.contains("_coef").any():
            note += (
                " Default priors of continuous terms are correlated with each other and with the "
                "intercept, so that no covariate's origin or unit matters."
            )
        return [cells, note]

    def sections(self) -> dict[str, list[Block]]:
        frame, population = self._frame, self._frame.population
        words = [_population(population), *detection_words(population), *_classes(population)]
        changed = [
            "It has been changed since it was built, as by pm.do, so a formula may not hold."
        ]
        settings = [each for each in [_settings(frame)] if each]
        kinds = {name: _BY_SOURCE.sub(r"\1", name) for name in frame.predictors}
        meanings = {name: _MEANINGS[kind] for name, kind in kinds.items() if kind in _MEANINGS}
        return {
            "Model": [*words, *changed * (not frame.is_as_built), *settings],
            "Data": [dict(frame.survey._facts()), *_habitats(population)],
            "Parameters": [self.parameters.reset_index(), meanings],
            "Priors": self._priors(),
            "Method": self._method,
        }


def _two_figures(value: float, width: float) -> str:
    if value == 0 or abs(value) < 1e-3 or abs(value) >= 1e7:
        return f"{value:.2g}"
    return rounded(value, min(abs(value), width))


@shows_progress
def describe(model: pm.Model) -> Description:
    """Describe a model for a methods section: its data, formulas, priors and method.

    The priors are read from the model itself, so they are those that a fit will use.

    Parameters
    ----------
    model : pm.Model
        From `closed_model`, `jolly_seber_model` or `open_model`.

    Returns
    -------
    Description
        It prints in 80 columns and shows as HTML in a notebook. It holds `text`, `html`, and the
        tables `parameters` and `priors`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> scr.describe(scr.examples.model()).parameters.loc["density"].tolist()
    ['~ forest', 'log', 'per km²']
    """
    return Description(model)
