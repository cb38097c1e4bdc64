"""The parameter values that a design is made for."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self, TypedDict

import numpy as np
from scipy.spatial import KDTree

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..data.units import common_unit
from ..distributions.encoding import link_name
from ..distributions.spacing import design_spacing
from ..distributions.user_function import function_of
from ..errors import DataError, ModelError, not_positive, raise_problems, some
from ..kernels.arrays import Floats, Ints
from ..models.formulas.covariates import Axis, design_over, detector_axis, habitat_axis
from ..models.formulas.links import IDENTITY, LINKS, LOGIT
from ..models.formulas.parse import parse
from ..models.simulation.keywords import spelt_out
from ..models.simulation.true_parameters import TrueParameters
from ..models.specs import Detection


class Guessed(TypedDict, total=False):
    """The keywords that every design function takes. `expected_counts` describes them."""

    density: Any
    detection: Detection
    sigma: Any
    lambda0: Any
    p0: Any
    kappa: Any
    function: Any
    occasions: int | None
    population: int | None
    unit: str
    formulas: dict[str, str] | None


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Sites and a habitat, with checked values of density and detection over them."""

    detectors: Detectors
    habitat: Habitat
    density: Any = None
    sigma: Any = None
    lambda0: Any = None
    p0: Any = None
    function: Any = "halfnormal"
    occasions: int | None = None
    population: int | None = None
    unit: str = "m"
    shapes: dict[str, Any] = field(default_factory=dict)  # the function's parameters beside σ
    slopes: dict[str, Floats] = field(default_factory=dict)  # for each estimated parameter

    @classmethod
    def of(cls, detectors: Any, habitat: Any, guessed: Guessed) -> Self:
        """Check a design function's arguments."""
        if not isinstance(detectors, Detectors) or not isinstance(habitat, Habitat):
            raise ModelError(
                "Give a scr.Detectors, then a scr.Habitat. For a Design, give its .detectors."
            )
        given = spelt_out(guessed, takes_formulas=True)
        shapes = ["kappa", *getattr(function_of(given.get("function")), "parameters", [])[1:]]
        known = list(dict.fromkeys([*Guessed.__annotations__, *shapes]))
        problems = [f"{name}= is unknown. Use {some(known, 20)}." for name in given.keys() - known]
        problems += [f"Give {name}=." for name in ("density", "sigma") if given.get(name) is None]
        problems += not_positive(Integral, population=given.get("population"))
        if len(detectors.by_session()) > 1:
            problems.append("A design is for one session. Take it from detectors.by_session().")
        raise_problems(problems, "Design", ModelError)
        # A copy, as a design works out some of its figures long after it is made.
        values: dict[str, Any] = deepcopy(dict(given))
        values["unit"] = common_unit(detectors, habitat, given.get("unit"))
        formulas = values.pop("formulas", None)
        own = {name: values.pop(name) for name in shapes if name in values}
        guess = cls(detectors, habitat, shapes=own, **values).checked()
        guess.slopes.update(guess._slopes({} if formulas is None else formulas))
        return guess

    def _slopes(self, formulas: Any) -> dict[str, Floats]:
        names = ["density", *self.truth.observation.n_rows]
        if not isinstance(formulas, Mapping) or not all(
            name in names and isinstance(text, str) for name, text in formulas.items()
        ):
            raise ModelError(
                f"formulas must be a dict such as {{'density': '~ forest'}}, for {some(names)}."
            )
        slopes = {name: self.pattern(name)[:, None] for name in names}
        cells, sites = habitat_axis([self.habitat]), detector_axis([self.truth.session])
        for name, text in formulas.items():
            axis = cells if name == "density" else sites
            slopes[name] = formula_columns(name, text, axis, len(slopes[name]))
        return slopes

    def checked(self) -> Self:
        """This guess, once its values are known to be possible."""
        effort = self.truth.session.effort.sum(axis=1)
        if varying := [name for name, given in self.detection.items() if np.ndim(given) > 1]:
            raise ModelError(
                f"{some(varying)} must be one value, or one for each site. Put what changes with "
                "the occasion into the detectors' effort=."
            )
        problems = []
        if not np.any(self.values("density") * self.habitat.usable):
            problems.append("density is 0 everywhere. Give the animals expected per km².")
        if not np.any(self.values(self.base_name) * effort):
            problems.append(f"{self.base_name} or effort is 0 at every site: nothing is detected.")
        raise_problems(problems, "Design", ModelError)
        return self

    @property
    def keywords(self) -> dict[str, Any]:
        """The values as `simulate` takes them."""
        return {each.name: getattr(self, each.name) for each in fields(self)[2:-2]} | self.shapes

    @property
    def detection(self) -> dict[str, Any]:
        """Detection's values, as they were given."""
        return {"lambda0": self.lambda0, "p0": self.p0, "sigma": self.sigma} | self.shapes

    def changed(self, **values: Any) -> Self:
        """The same guess with other values, the function's own among them."""
        usual = {each.name for each in fields(self)}
        shapes = self.shapes | {name: values.pop(name) for name in values.keys() - usual}
        return replace(self, shapes=shapes, **values)

    def pattern(self, name: str, kept: Any = slice(None)) -> Floats:
        """A parameter's departures from its mean, on the link scale. Zeros have none."""
        values, link = self.values(name)[kept], LINKS[link_name(function_of(self.function), name)]
        departures, is_live = np.zeros(len(values)), (values > 0) | (link == IDENTITY)
        if is_live.any():
            live = values[is_live]
            linked = link.forward(np.minimum(live, 1 - 1e-12) if link == LOGIT else live)
            departures[is_live] = linked - linked.mean()
        return departures * (np.ptp(departures) > 1e-9)

    @cached_property
    def truth(self) -> TrueParameters:
        keywords = self.keywords
        del keywords["population"]
        return TrueParameters.of(self.detectors, self.habitat, **keywords)

    @property
    def base_name(self) -> str:
        return "lambda0" if self.p0 is None else "p0"

    def values(self, name: str) -> Floats:
        """Density for each cell, or a detection parameter for each site."""
        given, owner = self.keywords[name], self.habitat if name == "density" else self.detectors
        given = owner.covariates[given] if isinstance(given, str) else given
        return np.broadcast_to(np.asarray(given, dtype=float), len(owner))

    def node_spacing(self, pooled: bool = False) -> float:
        sigma, function = self.values("sigma").min(), self.truth.observation.function
        return design_spacing(self.habitat.spacing, sigma, function, pooled)

    @cached_property
    def typical_sigma(self) -> float:
        return float(np.median(self.values("sigma")))

    @cached_property
    def cell_animals(self) -> Floats:
        """The animals expected in each cell."""
        means = self.truth.cell_means * (self.values("density") > 0)
        return means if self.population is None else means * (self.population / means.sum())

    def at(self, sites: Ints, xy: Floats | None = None) -> Self:
        """The same guess for some of the sites, which may be moved a little."""
        chosen = self.detectors.subset(sites)
        if xy is not None:
            table = chosen.table.assign(x=xy[:, 0], y=xy[:, 1])
            use = {"effort": chosen.effort, "trials": chosen.trials, "crs": chosen.crs}
            chosen = Detectors(table, chosen.kind, **use)
        own: dict[str, Any] = {
            name: self.values(name)[sites] for name, x in self.detection.items() if np.ndim(x)
        }
        slopes = {k: v if k == "density" else v[sites] for k, v in self.slopes.items()}
        return self.changed(detectors=chosen, slopes=slopes, **own)

    def check_reach(self) -> None:
        """Refuse detectors that no animal of the habitat would visit."""
        outside = np.flatnonzero(self.habitat.locate(self.detectors.xy) < 0)
        if len(outside):
            gap = KDTree(self.habitat.xy[self.habitat.edge]).query(self.detectors.xy[outside])[0]
            far = outside[gap - self.habitat.spacing / 2 > 2 * self.values("sigma")[outside]]
            if len(far):
                raise DataError(
                    f"detectors: {some(self.detectors.ids[far])} lie outside the habitat, by more "
                    "than 2 sigma. Check their coordinates, leave them out, or extend the habitat."
                )


MOST_TERMS = 30


def formula_columns(name: str, text: str, axis: Axis, size: int) -> Floats:
    formula = parse(name, text)
    if formula.groups:
        raise ModelError(f"{name}={text!r}: a design cannot allow for random effects.")
    design, [rows] = design_over(name, formula, [axis])
    if len(design.terms) > MOST_TERMS:
        raise ModelError(
            f"{name}={text!r} has {len(design.terms):,} terms; a design allows {MOST_TERMS}."
        )
    return design.matrix[np.broadcast_to(rows, size)]


def independent(columns: Floats) -> Floats:
    """Uncorrelated standard columns that, with a constant, span the same as these."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    basis, lengths, _ = np.linalg.svd((columns - columns.mean(0)) / columns.std(0), False)
    return basis[:, lengths > 1e-8 * np.sqrt(len(basis))] * np.sqrt(len(basis))
