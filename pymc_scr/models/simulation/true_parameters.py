"""Known parameter values over a layout and habitat, for simulation and survey design."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ...data.detectors import Detectors
from ...data.habitat import Habitat
from ...data.layout import Layout
from ...data.session import Session
from ...data.units import check_not_degrees, common_unit, km_per_unit
from ...distributions.encoding import (
    cells_of,
    detector_array,
    empty_session,
    given_values,
    link_name,
    rows_of_values,
)
from ...distributions.spacing import design_spacing
from ...distributions.user_function import function_of
from ...errors import ModelError, not_positive, raise_problems, unknown_names
from ...kernels.arrays import Floats, Parameters
from ...kernels.observation import DetectorArray
from ...kernels.space.mesh import Mask
from ...kernels.space.state_space import StateSpace
from ..formulas.links import LINKS
from ..least_cost import cost_predictor, new_landscape, with_landscapes

MOST_OCCASIONS, MOST_DETECTOR_OCCASIONS = 100_000, 100_000_000


def _size_problems(n_detectors: int, occasions: int) -> list[str]:
    return [
        f"That is {occasions:,} occasions at {n_detectors:,} detectors; the limits are "
        f"{MOST_OCCASIONS:,} occasions and {MOST_DETECTOR_OCCASIONS:,} for their product. Pool "
        "occasions, and give the detectors that much more effort."
    ] * (occasions > MOST_OCCASIONS or n_detectors * occasions > MOST_DETECTOR_OCCASIONS)


def keyword_problems(given: Mapping[str, Any]) -> list[str]:
    """What is wrong with the names of detection's keywords, on their way to `TrueParameters.of`."""
    known = ("sigma", "lambda0", "p0", "kappa", "function", "occasions", "unit")
    known += tuple(getattr(function_of(given.get("function")), "parameters", ()))  # type: ignore[assignment]
    return unknown_names("keyword", given, known) + ["Give sigma=."] * ("sigma" not in given)


def numbers_of(name: str, given: Any, owner: Any, link: str = "log") -> Floats:
    """Values given as numbers, or as the name of a covariate."""
    if isinstance(given, str):
        if given not in owner.covariates:
            raise ModelError(f"{name}={given!r} is not among the columns {list(owner.covariates)}.")
        given = owner.covariates[given]
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be numbers, or the name of a column of numbers.") from None
    largest = np.finfo(float).max
    lowest, highest, wanted = {
        "log": (
            0.0 if name in ("density", "lambda0") else 1 / largest,
            largest,
            "positive and finite",
        ),
        "logit": (0.0, 1.0, "between 0 and 1"),
        "identity": (-largest, largest, "finite"),
    }[link]
    if not ((values >= lowest) & (values <= highest)).all():
        raise ModelError(f"{name} must be {wanted}, with none missing.")
    return values


@dataclass(frozen=True, eq=False)
class TrueParameters:
    """One session's design and parameters, as the kernels take them."""

    session: Session
    observation: DetectorArray
    mask: Mask
    parameters: Parameters
    unit: str

    @classmethod
    def of(
        cls,
        detectors: Layout,
        habitat: Habitat,
        *,
        density: Any,
        function: Any = "halfnormal",
        occasions: int | None = None,
        unit: str | None = None,
        cost: Any = None,
        **values: Any,
    ) -> "TrueParameters":
        """Check and lay out the arguments of `simulate`."""
        if not isinstance(detectors, Layout) or not isinstance(habitat, Habitat):
            raise ModelError("Give a scr.Detectors or scr.Windows, then a scr.Habitat.")
        given, problems = given_values(function, detectors, **values)
        problems += not_positive(Integral, occasions=occasions)
        width = max(
            np.shape(each)[1] for each in (detectors.effort, detectors.trials) if each is not None
        )
        if width > 1 and occasions not in (None, width):
            problems.append(f"occasions is {occasions}, but the detectors have effort for {width}.")
        problems = problems or _size_problems(len(detectors), int(occasions or width))
        raise_problems(problems, "Parameters", ModelError)
        unit = common_unit(detectors, habitat, unit)
        km2 = km_per_unit(unit) ** 2
        if isinstance(detectors, Detectors):
            check_not_degrees(detectors.xy, unit)
        habitat.check_near(detectors)
        session = empty_session(detectors, occasions or width)
        rows, parameters = {}, {"class_share": np.zeros(1)}
        for name, value in given.items():
            link = link_name(function_of(function), name)
            numbers = numbers_of(name, value, detectors, link)
            rows[name] = [rows_of_values(name, numbers.shape, session)]
            with np.errstate(divide="ignore"):
                parameters[name] = LINKS[link].forward(numbers.ravel())
        by_cell = numbers_of("density", density, habitat)
        if by_cell.shape not in ((), (len(habitat),)):
            raise ModelError(
                f"density must be one number, or one for each of the {len(habitat):,} cells."
            )
        mask = Mask(cells_of(habitat), np.arange(len(habitat)) * by_cell.ndim)
        parameters["density"] = np.log(np.maximum(by_cell.ravel() * km2, 1e-300))
        observation = detector_array([session], function, rows)
        problems = observation.function.problems(observation.shapes(parameters))
        raise_problems(problems, "Parameters", ModelError)
        if cost is not None:
            predictor, [own] = cost_predictor(numbers_of("cost", cost, habitat), [habitat])
            parameters["cost"] = predictor.offset
            sigma = math.exp(parameters["sigma"].min() - predictor.offset.mean())
            spacing = design_spacing(habitat.spacing, sigma, observation.function, pooled=False)
            landscape = new_landscape(mask.cells, own, spacing, [session])
            observation = with_landscapes(observation, [landscape], len(predictor.offset))
        return cls(session, observation, mask, parameters, unit)

    @cached_property
    def cell_means(self) -> Floats:
        """Expected animals in each habitat cell."""
        return np.exp(self.parameters["density"])[self.mask.density_row] * self.mask.cells.area

    @cached_property
    def space(self) -> StateSpace:
        return StateSpace.whole((self.mask,), len(self.parameters["density"]))
