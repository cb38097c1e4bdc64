"""The voles' model of Turek et al. (2021), its priors, and its eleven parameters."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pymc_scr as scr

PAPER_PRIORS = {
    "survival": pm.Uniform.dist(0, 1),
    "dispersal": pm.Uniform.dist(0, 100),
    "kappa": pm.Uniform.dist(0, 50),
    "sigma": pm.Uniform.dist(0.1, 20),
    "lambda0_coef": pm.Normal.dist(0, 10),
}
PAPER_REACH = 30.0
# Posterior means and sds by the authors' final model in nimble, which cuts hazards off at 40 m.
NIMBLE = {
    "survival, female": (0.754, 0.035),
    "survival, male": (0.924, 0.039),
    "dispersal, female": (3.32, 0.38),
    "dispersal, male": (5.84, 1.04),
    "κ, female": (0.924, 0.081),
    "κ, male": (1.606, 0.275),
    "σ, female": (2.24, 0.44),
    "σ, male": (8.68, 1.50),
    "lambda0": (1.12, 0.27),
    "× in mornings": (1.807, 0.121),
    "× for males": (0.270, 0.088),
}


def voles_model(**options: Any) -> pm.Model:
    detection = scr.Detection("power", lambda0="~ time_of_day + sex", sigma="~ sex", kappa="~ sex")
    return scr.open_model(
        scr.datasets.voles(),
        time="months",
        survival="~ sex",
        dispersal="~ sex",
        detection=detection,
        **options,
    )


def eleven(idata: xr.DataTree) -> np.ndarray:
    """Draws on the natural scale, by chain, draw and parameter, in the order of `NIMBLE`."""
    survival, *others = (
        idata["posterior"][f"{name}_coef"].to_numpy().cumsum(axis=-1)
        for name in ("survival", "dispersal", "kappa", "sigma")
    )
    logs = [-np.exp(-survival), *others, idata["posterior"]["lambda0_coef"].to_numpy()]
    return np.exp(np.concatenate(logs, axis=-1))
