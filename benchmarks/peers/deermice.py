"""Deermice that differ: hidden classes and body weight, against secr 5.3.0.

The data are V. H. Reid's, in Otis et al. (1978).
"""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_scr as scr

from ..harness import QUICK_CHAIN, QUIETLY, Run, field_data
from ..measure import least_ess
from ..tables import figures, markdown

_WEIGHT = "~ I(weight / 5 - 3)"
MODELS: dict[str, dict[str, Any]] = {
    "constant": {},
    "mixture": {"detection": scr.Detection(lambda0="~ mixture", sigma="~ mixture"), "mixture": 2},
    "weight": {"detection": scr.Detection(lambda0=_WEIGHT, sigma=_WEIGHT)},
}
# On the natural scale. secr's fit of weight is conditional on the number caught.
SECR = {
    "constant": {"D": 883.867, "lambda0": 0.118616, "sigma": 21.9733},
    "mixture": {
        "D": 917.434,
        "lambda0[1]": 0.0648173,
        "lambda0[2]": 0.280749,
        "sigma[1]": 31.1154,
        "sigma[2]": 13.503,
        "class_share[2]": 0.6069,
    },
    "weight": {
        "D": 883.4,
        "lambda0[1]": 0.121989,
        "sigma[1]": 22.0414,
        "lambda0 slope": 0.105,
        "sigma slope": 0.047,
    },
}
WEIGHT_ERRORS = {"D": 151, "lambda0 slope": 0.169, "sigma slope": 0.085}


def deermouse_model(data: Path, name: str) -> pm.Model:
    folder = data / "peers" / "deermouse"
    traps = scr.Detectors(folder / "detectors.csv", kind="multi")
    survey = scr.Survey(traps, folder / "detections.csv", occasions=6)
    # secr's values belong to this mask, although the widest ranges reach a little past it.
    habitat = scr.Habitat(folder / "habitat.csv", closed=True)
    return scr.closed_model(survey, habitat, **MODELS[name])


def as_secr_reports(estimates: pd.Series) -> dict[str, float]:
    found = estimates.to_dict()
    for name in "lambda0", "sigma":
        if len(own := estimates.filter(like=f"{name}_coef").to_numpy()):
            found |= {f"{name}[1]": math.exp(own[0]), f"{name}[2]": math.exp(own.sum())}
            found[f"{name} slope"] = own[1]
    return found


def _maximise(data: Path, name: str, _: np.random.Generator) -> list[dict[str, Any]]:
    found = as_secr_reports(scr.fit_mle(deermouse_model(data, name)).estimate)
    return [
        {"parameter": key, "secr": value, "estimate": found[key]}
        for key, value in SECR[name].items()
    ]


def _sample(data: Path, options: dict[str, Any], rng: np.random.Generator) -> list[dict[str, Any]]:
    idata = scr.sample(deermouse_model(data, "mixture"), random_seed=rng, **options)
    table = scr.summary(idata)
    found = {"D": table["mean"]["D"], "r_hat": table.r_hat.max(), "ess": least_ess(idata)}
    return [found | {"divergences": int(idata.sample_stats["diverging"].sum())}]


def estimates(run: Run) -> None:
    jobs = {name: partial(_maximise, field_data(), name) for name in MODELS}
    rows, table = run.measure("estimates", run.few(jobs, 2)), []
    for name, own in rows.set_index("parameter").groupby("scenario", sort=False):
        is_slope, gaps = own.index.str.endswith("slope"), (own.estimate - own.secr).abs()
        slopes = (gaps / pd.Series(WEIGHT_ERRORS)).reindex(own.index[is_slope])
        table.append(
            {
                "model": name,
                "estimates, %": f"{100 * (gaps / own.secr)[~is_slope].max():.3f}",
                "slopes, in secr's se": figures(slopes.max(), 1),
            }
        )
    run.publish("reference-values", "deermice", markdown(table))


def posterior(run: Run) -> None:
    options = run.size({"cores": 1, "progressbar": False}, QUICK_CHAIN | QUIETLY)
    jobs = {"mixture": partial(_sample, field_data(), options)}
    rows = run.measure("posterior", jobs, run.size(3, 1))
    table = {
        "seed": rows.replicate + 1,
        "mean `D`": rows.D.map("{:.0f}".format),
        "largest R-hat": rows.r_hat.map("{:.3f}".format),
        "least ESS": rows.ess.map("{:.0f}".format),
        "divergences": rows.divergences,
    }
    run.publish("reference-values", "mixture", markdown(pd.DataFrame(table)))


def main(argv: Sequence[str] | None = None) -> None:
    if field_data() is None:
        raise SystemExit("This needs the field data: set PYMC_SCR_FIELD_DATA.")
    Run.main("peers.deermice", __doc__, argv, estimates=estimates, posterior=posterior)


if __name__ == "__main__":
    main()
