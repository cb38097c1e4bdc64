"""The wolverine models, with their reference posteriors.

Norway's survey is from Milleret et al. (2019), and the area search from Zhang et al. (2023).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pymc as pm

import pymc_scr as scr


@cache
def read_norway(data: Path) -> tuple[scr.Survey, scr.Habitat]:
    folder = data / "wolverine_norway"
    survey = scr.Survey(scr.Detectors(folder / "detectors.csv"), folder / "detections.csv", 1, "km")
    return survey, scr.Habitat(folder / "habitat.csv")


@cache
def read_search(data: Path) -> tuple[scr.Survey, scr.Habitat]:
    folder = data / "wolverine_search"
    survey = scr.Survey(scr.Windows(folder / "windows.csv"), folder / "detections.csv", 1, "km")
    return survey, scr.Habitat(folder / "habitat.csv")


def norway_model(data: Path, method: Any) -> pm.Model:
    priors = {"p0": pm.Uniform.dist(0, 1), "sigma": pm.Uniform.dist(0, 50)}
    if not getattr(method, "less", None):
        priors["D"] = pm.HalfFlat.dist()
    detection = scr.Detection("halfnormal", p0="~ 1")
    return scr.closed_model(*read_norway(data), detection=detection, method=method, priors=priors)


def search_model(data: Path, method: Any, as_counts: bool = False) -> pm.Model:
    survey, habitat = read_search(data)
    return scr.closed_model(
        survey.to_counts() if as_counts else survey,
        habitat,
        density="~ dens",
        detection=scr.Detection("halfnormal", lambda0="~ 0 + county + cov1 + cov2 + cov3"),
        method=method,
        priors={
            "D": pm.HalfFlat.dist(),
            "sigma": pm.Uniform.dist(0, 100),
            "lambda0_coef": pm.Normal.dist(0, 10),
            "density_coef": pm.Normal.dist(0, 10),
        },
    )


def counts_model(data: Path, method: Any) -> pm.Model:
    return search_model(data, method, as_counts=True)


@dataclass(frozen=True)
class Posterior:
    """A model, the methods that can fit it, and its reference mean and sd by parameter."""

    name: str
    build: Callable[[Path, Any], pm.Model]
    methods: Mapping[str, Any]
    reference: dict[str, tuple[float, float]]
    allowed: float = 0.1  # in reference standard deviations, before Monte Carlo error

    def model(self, data: Path, method: str) -> pm.Model:
        return self.build(data, self.methods[method])


def _less(layers: int, abundance: float, p0: float, sigma: float) -> Posterior:
    # These references have no sd of their own, so they take the exact posterior's.
    return Posterior(
        f"Norway, LESS with {layers} layers",
        norway_model,
        {"LESS": scr.Augmentation(less=scr.LESS(ac_width=30, layers=layers))},
        {"N": (abundance, 25.5), "p0": (p0, 0.0053), "sigma": (sigma, 0.244)},
        allowed=0.3,
    )


_CONTINUOUS = {name: name for name in ("marginal", "scdl", "augmentation")}
_AT_CELL_CENTRES = {
    "marginal": scr.Marginal(spacing=60),
    "scdl": scr.SemiComplete(centres="categorical"),
    "augmentation": scr.Augmentation(centres="categorical"),
}

POSTERIORS = (
    Posterior(
        "Norway",
        norway_model,
        _CONTINUOUS,
        {"N": (392.8, 25.5), "p0": (0.0529, 0.0053), "sigma": (5.832, 0.244)},
    ),
    _less(2, 370, 0.056, 5.69),
    _less(5, 385, 0.056, 5.67),
    _less(20, 394, 0.055, 5.66),
    Posterior(
        "search, continuous centres",
        search_model,
        _CONTINUOUS,
        {
            "N": (138.5, 12.4),
            "sigma": (5.226, 0.222),
            "density_coef[dens]": (0.641, 0.113),
            # The first county has few finds, so its term depends on a prior that is not stated.
            "lambda0_coef[county[c2]]": (-4.504, 0.21),
            "lambda0_coef[county[c3]]": (-4.206, 0.146),
            "lambda0_coef[cov1]": (0.262, 0.09),
            "lambda0_coef[cov2]": (-0.130, 0.092),
            "lambda0_coef[cov3]": (0.144, 0.102),
        },
    ),
    Posterior(
        "search, cell centres and counts",
        counts_model,
        _AT_CELL_CENTRES,
        {"N": (108.9, 8.6), "sigma": (20.71, 0.85)},
    ),
    Posterior(
        "search, cell centres and windows",
        search_model,
        _AT_CELL_CENTRES,
        {"N": (109.2, 8.6), "sigma": (19.86, 0.78), "density_coef[dens]": (0.54, 0.113)},
    ),
)
