"""secr's own examples: each model, with the estimates and CPU time of secr 5.3.0.

The bears are Laufenberg, van Manen and Clark's, the ovenbirds Dawson and Efford's, the stoats
Efford, Borchers and Byrom's, and the lizards Royle and Young's. `capt` is simulated.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pymc as pm

import pymc_scr as scr

_READING: dict[str, dict[str, Any]] = {
    "capt": {"kind": "multi", "occasions": 5},
    "stoat": {"kind": "proximity", "occasions": 7},
    "blackbear": {"kind": "proximity", "occasions": 10, "covariates": ["sex"]},
    "ovenbird": {"kind": "multi", "occasions": [9, 10, 10, 10, 10]},
    "lizard": {"kind": "exclusive", "occasions": 14},
}


def read_example(folder: Path, name: str) -> tuple[scr.Survey, scr.Habitat]:
    """One example's survey and mask, with y standardised over the mask as `north`."""
    prefix = "" if name == "capt" else name
    files = folder / f"{prefix}capt.txt", folder / f"{prefix}trap.txt"
    habitat = scr.Habitat(folder / f"{name}mask.csv")
    y = habitat.xy[:, 1]
    habitat = habitat.with_covariates(north=(y - y.mean()) / y.std(ddof=1))
    return scr.read_secr(*files, **_READING[name]), habitat


@dataclass(frozen=True)
class Row:
    """A model of one example. Its values are keyed as `fit_mle` names them, with D per km²."""

    data: str
    label: str
    detection: scr.Detection
    secr_seconds: float
    estimates: dict[str, float]
    errors: dict[str, float] = field(default_factory=dict)
    density: str = "~ 1"

    @property
    def name(self) -> str:
        return f"{self.data}, {self.label}"

    def model(self, survey: scr.Survey, habitat: scr.Habitat, method: Any) -> pm.Model:
        return scr.closed_model(
            survey, habitat, density=self.density, detection=self.detection, method=method
        )


def _logit(p: float) -> float:
    return math.log(p / (1 - p))


_LAMBDA0, _P0 = scr.Detection("halfnormal"), scr.Detection("halfnormal", p0="~ 1")
_EXPONENTIAL = scr.Detection("exponential", p0="~ 1")

ROWS = (
    Row(
        "capt",
        "half-normal lambda0",
        _LAMBDA0,
        2.2,
        {"D": 548.447, "lambda0": 0.306985, "sigma": 28.7646},
        {"D": 64.7},
    ),
    Row("capt", "half-normal p0", _P0, 1.8, {"D": 547.964, "p0": 0.27319, "sigma": 29.3661}),
    Row(
        "stoat",
        "half-normal p0",
        _P0,
        27,
        {"D": 2.45635, "p0": 0.0453209, "sigma": 254.815},
        {"D": 0.744},
    ),
    Row(
        "stoat",
        "exponential p0",
        _EXPONENTIAL,
        35,
        {"D": 2.44532, "p0": 0.112726, "sigma": 162.162},
    ),
    Row("blackbear", "half-normal p0", _P0, 32, {"D": 0.841691, "p0": 0.0422788, "sigma": 1427.63}),
    Row(
        "blackbear",
        "exponential p0",
        _EXPONENTIAL,
        31,
        {"D": 0.938308, "N": 409.1, "p0": 0.155233, "sigma": 700.464},
        {"D": 0.0925},
    ),
    Row(
        "blackbear",
        "caught here before",
        scr.Detection("exponential", p0="~ caught_here_before"),
        237,
        {
            "D": 1.0614,
            "p0_coef[Intercept]": _logit(0.0437203),
            "p0_coef[caught_here_before]": 2.3068,
            "sigma": 1100.68,
        },
    ),
    Row(
        "blackbear",
        "by sex",
        scr.Detection("exponential", p0="~ 0 + sex", sigma="~ 0 + sex"),
        168,
        {
            "D": 1.00683,
            "p0_coef[sex[1]]": _logit(0.141356),
            "p0_coef[sex[2]]": _logit(0.185852),
            "sigma_coef[sex[1]]": math.log(609.44),
            "sigma_coef[sex[2]]": math.log(767.08),
            "class_share[1]": 0.67196,
        },
    ),
    Row(
        "blackbear",
        "density by y",
        _EXPONENTIAL,
        52,
        {
            "density_coef[Intercept]": math.log(1.01176),
            "density_coef[north]": -0.21054,
            "p0": 0.157027,
            "sigma": 698.32,
        },
        {"density_coef[north]": 0.1319},
        density="~ north",
    ),
    Row(
        "ovenbird",
        "half-normal lambda0",
        _LAMBDA0,
        35,
        {"D[2005]": 92.4026, "lambda0": 0.0272996, "sigma": 78.2147},
        {"D[2005]": 12.7},
    ),
    Row(
        "ovenbird",
        "density by session",
        _LAMBDA0,
        76,
        {
            "D[2005]": 93.4079,
            "density_coef[session[2006]]": 0.045099,
            "density_coef[session[2007]]": 0.212186,
            "density_coef[session[2008]]": -0.101456,
            "density_coef[session[2009]]": -0.273327,
        },
        density="~ session",
    ),
    Row(
        "lizard",
        "half-normal lambda0",
        _LAMBDA0,
        30,
        {"D": 801.312, "lambda0": 0.131714 / (2 * math.pi * 18.5049**2), "sigma": 18.5049},
        {"D": 106.2},
    ),
)


def relative_error(name: str, found: float, reference: float) -> float:
    """The relative error on the natural scale, which for a coefficient is its difference."""
    return abs(found - reference if "_coef" in name else found / reference - 1)
