"""Calls every compiled kernel, on surveys of awkward sizes. A new model is a line in `VISITS`.

`make kernels` runs it to fill the disk cache, and test_bounds.py with every index checked.
"""

import importlib
import pkgutil
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher

import pymc_scr as scr
from pymc_scr.kernels.functions import FUNCTIONS
from pymc_scr.kernels.hazard.source import source_radius
from pymc_scr.kernels.simd import WIDTH
from pymc_scr.kernels.tables import Settings
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.steps.flat import FlatDensity, starting_point, without_compiling
from pymc_scr.steps.paths.joint import OpenStep
from pymc_scr.steps.sweep import latent_steps

# No count is a multiple of the lanes' width. Detectors stand at the habitat's very edge.
XY = 50.0 * np.argwhere(np.ones((3, 7)))
assert len(XY) % WIDTH
PLOTS = {"xmin": [0, 45, 10], "xmax": [40, 100, 90], "ymin": [0, 0, 170], "ymax": [160, 150, 300]}
EFFORT = np.arange(3.0 * len(XY)).reshape(-1, 3) % 5
CELLS = 23.0 * np.argwhere(np.ones((7, 17))) - 10
HABITAT = scr.Habitat(CELLS[np.hypot(*(CELLS - (60, 130)).T) > 30], closed=True)
LAYOUTS = {
    "proximity": scr.Detectors(XY, "proximity", effort=EFFORT),
    "binomial": scr.Detectors(XY, "proximity", trials=3),
    "count": scr.Detectors(XY, "count"),
    "multi": scr.Detectors(XY, "multi", effort=EFFORT),
    "search": scr.Windows(PLOTS, "count"),
    "exclusive": scr.Windows(PLOTS, "exclusive"),
}
TURNS = np.linspace(0, 6, 1003)
LOOP = np.c_[60 + 60 * np.cos(TURNS), 150 + 150 * np.sin(TURNS)]  # enough edges for a lattice
SHAPES = {
    "polygon": scr.Polygons(LOOP, "exclusive"),
    "transect": scr.Transects(LOOP),
    "triangle": scr.Polygons(LOOP[::400]),
}
STUDENT = scr.DetectionFunction(
    "student", lambda r, nu: -nu * pt.log1p(r**2), nu=pm.Gamma.dist(4, 1)
)


def closed_model(layout, function="halfnormal", method="marginal", shares=None, **formulas):
    detectors = (LAYOUTS | SHAPES)[layout]
    rate = 2e-4 if detectors.is_area else 0.01 if layout in SHAPES else 0.3
    truth = {"density": 1, "population": 13, "lambda0": rate, "sigma": 35, "occasions": 3}
    table = scr.simulate(detectors, HABITAT, **truth, random_seed=1).table
    table["sex"] = np.array(["female", "male", None])[table["individual"].astype(int) % 3]
    survey, detection = scr.Survey(detectors, table, 3), scr.Detection(function, **formulas)
    options = {"detection": detection, "method": method, "class_share": shares}
    return scr.closed_model(survey, HABITAT, density="~ x", **options)


def marginal(layout, function, **formulas):
    """Ranges from within one cell to far past the habitat, so windows meet every edge."""
    model = closed_model(layout, function, scr.Marginal(spacing=23), **formulas)
    population = frame_of(model).population
    likelihood = Likelihood(population)
    for shift in (-3.0, 0.0, 3.0):
        theta = np.full(population.n_coefficients, shift)
        likelihood(theta)
        parameters = likelihood.parameters(theta)
        population.kernel.posteriors(parameters)
        for _, emissions, expected in population.kernel._at(parameters):
            windows = emissions.windows(expected.surfaces)
            emissions.pull_back(emissions.void(), windows, np.ones_like(windows.values))


def simulated(**options):
    population = frame_of(closed_model("count", **options)).population
    parameters = Likelihood(population).parameters(np.zeros(population.n_coefficients))
    population.simulate(parameters, np.random.default_rng(1))


def sweep(steps, point):
    """Steps are called directly: a sampler's search for its start would take most of the time."""
    for step in steps:
        step.setup_chain(np.random.default_rng(1), 0, 0)
    for step in 3 * steps:
        point = step.step(point)[0]
    return point


def latent(*arguments, **formulas):
    model = closed_model(*arguments, **formulas)
    steps, smooth, others = latent_steps(model)
    point = sweep(steps, starting_point(model, frame_of(model).starts))
    density = FlatDensity(model.logp(), smooth, others, point)
    density(density.flatten(point))


def cjs(**options):
    truth = {"density": 300, "survival": 0.7, "dispersal": 30, "lambda0": 0.4, "sigma": 35}
    survey = scr.simulate_open(
        LAYOUTS["count"], HABITAT, times=[0, 1, 3], occasions=3, random_seed=1, **truth
    )
    model = scr.open_model(survey, time="time", **options)
    point = starting_point(model, frame_of(model).starts)
    step = OpenStep([model["centres"]], point=point, model=model, climbs=False)
    point = sweep([step], point)
    step.mover.learn(step._recent)
    step.step(point)


def sources(function, tagged):
    layouts = {name: LAYOUTS[name] for name in ("multi", "search")}
    truth = {"density": 300, "lambda0": {"multi": 0.3, "search": 2e-4}, "sigma": 35, "occasions": 3}
    collars = {"collars": 3, "fixes": WIDTH + 3, "tagged": tagged}
    survey = scr.simulate(layouts, HABITAT, **truth, **collars, random_seed=1)
    model = scr.closed_model(survey, HABITAT, detection=scr.Detection(function))
    likelihood = Likelihood(frame_of(model).population)
    for shift in (-1.0, 0.0, 1.0):
        likelihood(np.full(likelihood.population.n_coefficients, shift))


def design(layout, criterion):
    guess = {"density": 300, "lambda0": 0.3, "sigma": 35, "occasions": 3}
    search = {"criterion": criterion, "thoroughness": 0.01, "replicates": 3, "progressbar": False}
    candidates = scr.Detectors(XY[HABITAT.locate(XY) >= 0], layout)
    scr.design.optimize(candidates, HABITAT, 5, random_seed=1, **guess, **search)


def paths():
    model = closed_model("count", cost="~ 1", sigma="~ sex")
    scr.connectivity(scr.fit_mle(model), model)


def functions():
    for function in FUNCTIONS.values():
        function.at(np.linspace(0.1, 3, WIDTH + 1), 1.5)
        function.reach_at(5.0, 1.5)


def jolly_seber(kernel):
    """Moves from within one node to far past the habitat, on a lattice of awkward shape."""
    truth = {"density": 300, "survival": 0.6, "recruitment": 0.4, "dispersal": 40, "recovery": 0.6}
    detection = {"lambda0": 1.0, "sigma": 35, "random_seed": 1}
    survey = scr.simulate_jolly_seber(
        LAYOUTS["count"], HABITAT, times=range(3), **truth, **detection
    )
    given = {"kernel": kernel, "recoveries": survey.recoveries, "method": scr.Marginal(spacing=23)}
    population = frame_of(scr.jolly_seber_model(survey, HABITAT, **given)).population
    likelihood = Likelihood(population)
    for shift in (-2.0, 3.0, 0.0):
        likelihood(theta := np.full(population.n_coefficients, shift))
    if kernel != "none":
        population.kernel.lives(likelihood.parameters(theta), 0)


VISITS = [
    *(partial(jolly_seber, kernel) for kernel in ("normal", "laplace", "none")),
    functions,
    *(partial(marginal, layout, function) for layout in LAYOUTS for function in FUNCTIONS),
    partial(marginal, "proximity", "halfnormal", p0="~ caught_here_before", sigma="~ sex"),
    partial(marginal, "count", "halfnormal", sigma="~ (1|individual)", shares="sex ~ y"),
    partial(simulated, shares="sex ~ y"),
    partial(latent, "count", "halfnormal", scr.Augmentation(size=37), shares="sex ~ y"),
    partial(marginal, "count", STUDENT, nu="~ sex"),
    partial(marginal, "multi", "halfnormal", lambda0="~ caught_here_last", cost="~ scale(x)"),
    paths,
    partial(latent, "multi", STUDENT, scr.SemiComplete(spacing=23), nu="~ sex"),
    partial(marginal, "multi", "exponential", lambda0="~ caught_before + C(occasion)"),
    partial(
        latent,
        "proximity",
        "exponential",
        scr.SemiComplete(spacing=23),
        p0="~ caught_before",
        sigma="~ sex",
    ),
    partial(latent, "exclusive", "halfnormal", scr.Augmentation(size=37)),
    partial(latent, "multi", "power", scr.Augmentation(size=37, centres="categorical")),
    partial(latent, "count", "halfnormal", scr.Augmentation(less=scr.LESS(200, 200, 11))),
    *(partial(marginal, layout, "halfnormal") for layout in SHAPES),
    partial(marginal, "triangle", "hazardrate"),
    partial(latent, "triangle", "hazardrate", scr.Augmentation(size=37)),
    partial(latent, "transect", "halfnormal", scr.Augmentation(size=37)),
    partial(sources, "exponential", "before"),
    partial(sources, STUDENT, "elsewhere"),
    cjs,
    partial(cjs, kernel="normal", habitat=HABITAT, conditioning="capture"),
    partial(cjs, kernel="none"),
    partial(design, "count", "min_nr"),
    partial(design, "multi", "precision"),
]


def kernels():
    """Every compiled entry point: those are cached on disk, and their pieces are not."""
    names = [module.name for module in pkgutil.walk_packages(scr.__path__, "pymc_scr.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    found = {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}
    return [each for each in found if not isinstance(each._cache, NullCache)]


def visit_all():
    with warnings.catch_warnings(action="ignore", category=scr.SCRWarning):  # of the small sizes
        for visit in VISITS:
            with without_compiling():
                visit()


def check_bounds():
    every = kernels()
    for each in every:
        # Code from the cache would hide what it calls, and unoptimised code must not enter it.
        each._cache = NullCache()
    visit_all()
    missed = sorted(each.__name__ for each in every if not each.signatures)
    assert len(every) > 30 and not missed, f"No visit reaches {missed}."
    with pytest.raises(IndexError):  # the checks are on
        source_radius(Settings(0, False, False, False, False, 10.0), np.ones((4, 8)), 1, 2)


if __name__ == "__main__":
    visit_all()
