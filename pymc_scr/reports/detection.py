"""A model's detection in words: for one survey, or for several sources and what they share."""

import inspect

from ..data.sources.fixes import TELEMETRY
from ..data.sources.sessions import fixes_of
from ..kernels.functions import Decay
from ..kernels.joint.observation import surveys_of, telemetry_scale
from ..kernels.joint.parts import SourcePart
from ..models.population import Population

_TAGGED = {
    "caught": "The tagged animals are among those that were detected.",
    "before": (
        "The tagged animals are members of the population whether detected or not, and D and N "
        "count them. Each animal was tagged beforehand with the chance tagged_share."
    ),
    "elsewhere": (
        "The tagged animals are no members of the population, and their centres may be anywhere, "
        "so their fixes inform only the scale of movement."
    ),
}


def _function(function: Decay) -> str:
    is_built_in = function.argument is not function
    formula = (inspect.getdoc(type(function)) or "").rstrip(".") * is_built_in
    return (
        f"g is {'the' if is_built_in else 'your own'} {function.name} function"
        f"{f', {formula}' * bool(formula)}."
    )


def _survey(part: SourcePart) -> str:
    array = part.observation
    quantity = "chance of detection" if array.base == "p0" else "encounter rate"
    distance = "the least-cost distance" if "cost" in part.names else "a distance"
    where = f"{part.names[array.base]} × g(d)"
    if array.geometry.dimensions:
        where += ", summed over the ground that was searched"
    return (
        f"{f'In {part.name}, at' if part.name else 'At'} {distance} d from an animal's activity "
        f"centre, its {quantity} is {where}. {_function(array.function)}"
    )


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _sharing(population: Population) -> str:
    users: dict[str, list[str]] = {}
    for part in surveys_of(population.observation):
        for label in part.names.values():
            users.setdefault(label, []).append(part.name)
    if scale := telemetry_scale(population.observation):
        for name in scale[0].parameters:
            users.setdefault(scale[1][name], []).append(TELEMETRY)
    sentences = []
    for label, sources in users.items():
        design = population.predictors[label].design
        if len(sources) == 1:
            sentences.append(f"{label} belongs to {sources[0]} alone.")
        elif design and "source" in map(str.casefold, design.formula.variables):
            sentences.append(f"{label} differs between {_listed(sources)}, as its formula says.")
        else:
            effort = ", so a unit of effort is worth the same in each"
            is_base = label.startswith(("lambda0", "p0"))
            sentences.append(f"{label} is shared by {_listed(sources)}{effort * is_base}.")
    return " ".join(sentences)


def detection_words(population: Population) -> list[str]:
    """Its paragraphs."""
    surveys = [_survey(part) for part in surveys_of(population.observation)]
    if not population.survey.sources:
        return [f"{surveys[0]} Given their centres, animals are independent."]
    if scale := telemetry_scale(population.observation):
        tagged = next(iter(fixes_of(population.survey.sessions).values())).tagged
        surveys.append(
            "Each fix is an independent draw about its animal's activity centre, with a density in "
            f"proportion to g. {_function(scale[0])} {_TAGGED[tagged]}"
        )
    return [
        "Several sources tell of one population, and its animals are matched by name. Given their "
        "centres, animals are independent, and so are an animal's records in different sources.",
        *surveys,
        _sharing(population),
    ]
