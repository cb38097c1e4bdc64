"""Tables of estimates in print: with units and links, and rounded to what the error allows.

What printing needs rides on each variable's attributes, so a fit alone is enough to print it.
"""

import json
import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..io.display import WIDTH, Block, PrintedTable, rounded
from ..models.formulas.predictor import Predictor
from ..models.population import Population
from ..models.sources.scales import per_length

ANIMALS, PER_KM2 = "animals", "per km²"
_UNITS = {
    "N": ANIMALS,
    "D": PER_KM2,
    "D_mean": PER_KM2,
    "density": PER_KM2,
    "p0": "chance",
    "recovery": "chance",
    "survival": "per time",
    "recruitment": "per time",
    "growth": "per time",
    "growth_mean": "per time",
    "D_first": PER_KM2,
    "recruits": ANIMALS,
    "deaths": ANIMALS,
    "recovery_by_cause": "chance",
    "mortality_by_cause": "per time",
    "cause_share": "share",
    "recovered_share": "share",
    "class_share": "share",
    "tagged_share": "share",
}
_LENGTHS = ("sigma", "dispersal")
_PLAIN_SPREADS = 0.1, 10.0  # a slope on a covariate with such an sd can be read as it is

type Labels = Mapping[str, Mapping[str, Any]]  # attributes, by variable


def unit_of(name: str, population: Population) -> str:
    """That of a parameter on its natural scale, or "" if it has none."""
    unit = population.survey.unit
    if name.partition("_")[0] in _LENGTHS or name == "recovery_sigma":
        return unit
    if name.startswith("lambda0"):
        extents = ["per effort", f"per {unit}", f"per {unit}²"]
        return extents[per_length(population.observation, name)]
    return _UNITS.get(name) or _UNITS.get(name.partition("_")[0], "") * name.startswith("p0")


def covariate_spreads(predictor: Predictor) -> dict[str, float]:
    """The sd of each coordinate, and of each covariate of an awkward scale, that is a term."""
    if (design := predictor.design) is None:
        return {}
    columns = zip(design.formula.variables, design.covariates, strict=False)
    spreads = {name: float(np.std(values)) for name, values in columns if name in predictor.terms}
    low, high = _PLAIN_SPREADS
    return {k: v for k, v in spreads.items() if k.casefold() in ("x", "y") or not low < v < high}


def labels_of(population: Population, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """The `units` of each of these variables that has any, or the `link` on whose scale it is."""
    found: dict[str, dict[str, Any]] = {}
    for name in names:
        owners = (p for own, p in population.predictors.items() if name.startswith(f"{own}_"))
        owner = max(owners, key=lambda each: len(each.name), default=None)
        part = name.removeprefix(f"{owner.name}_") if owner else ""
        is_linked = name not in (*population.predictors, *_UNITS) and part.startswith(
            ("coef", "by_", "sd_")
        )
        if owner and is_linked and part != "by_level":
            found[name] = {"link": owner.link.name}
            if part == "coef" and (spreads := covariate_spreads(owner)):
                found[name]["covariate_sd"] = json.dumps(spreads)
        elif name == "class_share_coef":
            found[name] = {"link": "log odds"}
        elif not name.endswith("_raw") and (
            unit := unit_of(name.removesuffix("_by_level"), population)
        ):
            found[name] = {"units": unit}
    return found


def numbers(values: Any, link: str = "") -> list[str]:
    """An estimate, its error and its limits, as they are printed."""
    value, error, lower, upper = values
    # In a skewed distribution the error would round the lower limit away.
    is_skewed = lower > 0 and not link
    texts = [rounded(x, min(error, x) if is_skewed else error) for x in (value, lower, upper)]
    return [texts[0], rounded(error, error), *texts[1:]]


def _width(cells: pd.DataFrame) -> int:
    return sum(max(len(name), own.str.len().max()) + 2 for name, own in cells.items()) - 2


def _blocks(labels: Labels, prob: float, table: pd.DataFrame) -> list[Block]:
    middle = next(name for name in ("estimate", "mean", "median") if name in table)
    names = [middle, "se" if "se" in table else "sd", "lower", "upper"]
    rows, notes, links = [], dict[str, int](), dict[str, int]()
    for label, row in table.iterrows():
        name, _, term = str(label).partition("[")
        own = labels.get(name) or {"units": _UNITS.get(name, "") * (name in ("N", "D"))}
        unit, values = own.get("units") or own.get("link", ""), row[names].to_numpy(float)
        texts = [str(label), *numbers(values, own.get("link", "")), unit]
        cells = dict(zip(["parameter", *names, "unit"], texts, strict=True))
        if "r_hat" in table and "drawn_from" not in own:
            least = np.fmin(row["ess_bulk"], row["ess_tail"])
            cells["ess"] = rounded(round(least, 0))
            cells["r_hat"] = "" if math.isnan(row["r_hat"]) else f"{row['r_hat']:.2f}"
        rows.append(cells)
        if spread := json.loads(own.get("covariate_sd", "{}")).get(term[:-1]):
            scaled = [
                f"  per sd ({rounded(spread, figures=3)})",
                *numbers(values * spread, unit),
                unit,
            ]
            rows.append(dict(zip(["parameter", *names, "unit"], scaled, strict=True)))
        if (
            middle == "mean"
            and not values[0] <= values[3]
            and values[2] < values[3]
            and values[2] > 0
        ):
            median = rounded(row["median"], figures=3)
            notes[
                f"{label} has so long a tail that its median, {median}, says more than its mean."
            ] = 0
        links |= {own["link"]: 0} if "link" in own else {}
        notes |= {own["note"]: 0} if "note" in own else {}
        notes |= {f"Drawn from {own['drawn_from']}.": 0} if "drawn_from" in own else {}
    shown = pd.DataFrame(rows).fillna("")
    shown = shown.loc[:, (shown != "").any()]
    legend = [f"lower to upper is the {prob * 100:g}% interval."]
    legend += [f"{', '.join(links)}: on that link scale."] * bool(links)
    if "ess" in shown and _width(shown) > WIDTH:
        shown = shown.drop(columns=["ess", "r_hat"], errors="ignore")
        least, most = table[["ess_bulk", "ess_tail"]].min().min(), table["r_hat"].max()
        legend += [
            f"ESS is at least {least:,.0f}{f', and r_hat at most {most:.2f}' * bool(most > 0)}."
        ]
    elif "ess" in shown:
        legend += ["ess is the lesser of bulk and tail."]
    return [shown, " ".join([*legend, *notes])]


def printed_estimates(table: pd.DataFrame, labels: Labels, prob: float = 0.95) -> PrintedTable:
    """The table of `summary` or `fit_mle`, with the same values."""
    return PrintedTable.of(table, partial(_blocks, labels, prob))


def printed_mle(table: pd.DataFrame, population: Population | None) -> PrintedTable:
    names = {label.partition("[")[0] for label in table.index}
    labels = labels_of(population, names) if population else {}
    if "N" in labels:
        facts = table.attrs
        labels["N"]["note"] = (
            f"N is the expected number. Log-likelihood {facts['loglik']:.2f}, with "
            f"{facts['n_parameters']} parameters: AIC {facts['aic']:.2f}."
        )
    return printed_estimates(table, labels)
