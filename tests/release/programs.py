"""Small programs written against release 024693f, through its public names alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_scr as scr

STORED = Path(__file__).parent / "stored"
XY = 100.0 * np.argwhere(np.ones((5, 5)))
TRAPS = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "cover": np.cos(np.arange(25.0)).round(2)})
PLOTS = pd.DataFrame({"xmin": [0, 210], "xmax": [200, 400], "ymin": 0, "ymax": [400, 300]})
EFFORT = (np.arange(100).reshape(25, 4) % 7 > 0) * np.array([1.0, 2.0, 0.5, 1.0])
LAYOUTS = {
    "proximity": lambda: scr.Detectors(TRAPS, "proximity"),
    "binomial": lambda: scr.Detectors(TRAPS, "proximity", trials=3),
    "count": lambda: scr.Detectors(TRAPS, "count", effort=EFFORT),
    "multi": lambda: scr.Detectors(TRAPS, "multi"),
    "search": lambda: scr.Windows(PLOTS, "count"),
    "exclusive": lambda: scr.Windows(PLOTS, "exclusive"),
    "sessions": lambda: scr.Detectors(TRAPS, "multi"),
}


def habitat():
    cells = scr.Habitat.around(scr.Detectors(TRAPS), buffer=300, spacing=50)
    return cells.with_covariates(forest=np.sin(cells.xy[:, 0] / 150).round(3))


def survey(name):
    """The detections are stored, so that nothing here rests on a stream of random numbers."""
    return scr.Survey(LAYOUTS[name](), STORED / f"{name}.csv", occasions=4)


def closed(name, function="halfnormal", density="~ 1", method=None, priors=None, **formulas):
    return lambda: scr.closed_model(
        survey(name),
        habitat(),
        density=density,
        detection=scr.Detection(function, **formulas),
        method=method or scr.Marginal(spacing=25),
        priors=priors,
    )


def opened(**options):
    return lambda: scr.open_model(survey("sessions"), time=[0, 1, 3], **options)


def with_expressions():
    cells = habitat()
    with pm.Model():
        density = pm.Normal("slope") * cells.covariates["forest"].to_numpy()
        detection = scr.Detection(sigma=pm.Normal("log_sigma", 4, 0.5))
        return scr.closed_model(
            survey("count"), cells, density=density, detection=detection, method=scr.Marginal(50)
        )


def marginal_by_hand():
    data, cells = survey("proximity"), habitat()
    with pm.Model() as model:
        detection = {"p0": pm.Beta("p0", 2, 5), "sigma": pm.LogNormal("sigma", 4, 0.3)}
        density = pm.LogNormal("D", 4, 1)
        scr.MarginalHistories(
            "y", data, cells, density, spacing=25, observed=scr.histories(data), **detection
        )
        pm.Potential("void", scr.void_probability(data, cells, spacing=50, **detection))
    return model


def augmented_by_hand():
    data = survey("search")
    with pm.Model() as model:
        z = scr.BernoulliInclusion("z", pm.Beta("psi", 1, 1), 60)
        centres = scr.BernoulliPointProcess("s", habitat(), 60, near=data)
        rate, sigma = pm.LogNormal("lambda0", -10, 1), pm.LogNormal("sigma", 4, 0.3)
        observed = scr.histories(data, 60)
        scr.PoissonDetections("y", data, centres, z, lambda0=rate, sigma=sigma, observed=observed)
    return model


UNIFORM = {"sigma": pm.Uniform.dist(0, 300), "D": pm.Gamma.dist(2, 0.05)}
MODELS = {
    "marginal": closed("proximity", density="~ forest", p0="~ 1", sigma="~ sex"),
    "scdl": closed("count", method=scr.SemiComplete(spacing=50)),
    "augmentation": closed("multi", method=scr.Augmentation(size=150)),
    "less": closed("count", method=scr.Augmentation(less=scr.LESS(500, 200, 60))),
    "categorical": closed("proximity", method=scr.SemiComplete(centres="categorical")),
    "default_nodes": closed("proximity", method="marginal"),
    "own_priors": closed("count", priors=UNIFORM, lambda0="~ cover"),
    "binomial": closed("binomial", "exponential", p0="~ cover"),
    "power": closed("count", "power", kappa="~ sex"),
    "fixed_kappa": closed("multi", "power", p0="~ 1", kappa=1.5),
    "behaviour": closed("multi", lambda0="~ caught_before + caught_here_before"),
    "by_occasion": closed("proximity", lambda0="~ C(occasion)", sigma="~ cover"),
    "random_effect": closed("proximity", p0="~ (1|detector)"),
    "search": closed("search", density="~ x"),
    "search_exponential": closed("search", "exponential"),
    "exclusive_power": closed("exclusive", "power"),
    "exclusive_scdl": closed("exclusive", method=scr.SemiComplete(spacing=50)),
    "sessions": closed("sessions", density="~ session", lambda0="~ trend"),
    "expressions": with_expressions,
    "marginal_by_hand": marginal_by_hand,
    "augmented_by_hand": augmented_by_hand,
    "open": opened(survival="~ sex"),
    "open_normal": opened(kernel="normal", detection=scr.Detection("power"), first_reach=300),
    "open_capture": lambda: opened(kernel="none", conditioning="capture", habitat=habitat())(),
}
FITS = ["marginal", "scdl", "augmentation", "less", "categorical", "expressions", "open"]
FITS += ["sessions", "open_capture"]


def scenarios():
    plain = scr.Scenario(scr.Detectors(TRAPS), habitat(), density=50, p0=0.3, sigma=60, occasions=4)
    model = {
        "detection": scr.Detection("exponential", p0="~ 1"),
        "method": scr.Marginal(spacing=25),
    }
    bayesian = {"method": scr.Augmentation(size=200), "priors": UNIFORM}
    return {
        "plain": plain,
        "wrong function": plain.replace(model=model),
        "area": scr.Scenario(LAYOUTS["search"](), habitat(), density=50, lambda0=1e-4, sigma=60),
        "bayesian": plain.replace(
            fit="sample", model=bayesian, sampling={"draws": 20, "chains": 1}
        ),
    }


def density_and_gradient(model, point):
    """The log density, its terms from the data alone, and its gradient, at a point."""
    variables = model.continuous_value_vars
    outputs = [
        model.logp(),
        model.datalogp,
        model.dlogp([model.values_to_rvs[v] for v in variables]),
    ]
    function = pm.compile(model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    values = function(*(np.asarray(point[v.name], dtype=v.dtype) for v in model.value_vars))
    return dict(zip(["logp", "loglik", "gradient"], (x.tolist() for x in values), strict=True))


def answers(idata, model):
    """Numbers that a stored fit gives, none of which needs random numbers."""
    found = {"means": scr.summary(idata)["mean"].to_dict()}
    if "survival" in model or "survival_coef" in model:
        return found | {"alive": float(np.nansum(scr.alive_probability(idata, model)))}
    surface = scr.density_surface(idata, model)
    return found | {name: float(surface[name].sum()) for name in ("expected", "realised")}


def public_names():
    """Every public name, and the public methods and properties of every class, by path."""
    found = {}
    for prefix, module in ("", scr), ("design.", scr.design), ("datasets.", scr.datasets):
        for name in module.__all__:
            found[prefix + name] = value = getattr(module, name)
            for owner in value.__mro__ if isinstance(value, type) else ():
                if owner.__module__.startswith("pymc_scr"):
                    own = (each for each in vars(owner) if not each.startswith("_"))
                    found |= {f"{prefix}{name}.{each}": getattr(value, each) for each in own}
    return found
