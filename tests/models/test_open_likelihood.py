"""The open model's density against sums over every alive state, written out from the equations."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_base import from_dict

import pymc_scr as scr
from pymc_scr._compat.linker import numpy_function
from tests.brute_force import decay

TIMES, OCCASIONS = np.array([0.0, 1.0, 3.5, 4.0]), [2, 3, 2, 2]
PLACES = np.array([(0.0, 0.0), (10, 0), (0, 10), (10, 10), (20, 10)])
NIGHT = np.array([0, 1, 0])
# individual, session, occasion, detector, removed: a gap, a removal, a late start, an early end.
RECORDS = [
    ("a", 1, 1, 1, 0),
    ("a", 1, 2, 2, 0),
    ("a", 3, 1, 4, 0),
    ("b", 1, 2, 3, 0),
    ("b", 2, 1, 3, 0),
    ("b", 2, 2, 4, 1),
    ("c", 2, 1, 5, 0),
    ("c", 2, 3, 5, 0),
    ("d", 4, 2, 2, 0),
    ("e", 1, 1, 4, 0),
]
SEX = {"a": "f", "b": "m", "c": "m", "d": "f", "e": "f"}
WEIGHT = {"a": 1.3, "b": 2.1, "c": 0.4, "d": 1.0, "e": 2.9}
COEFFICIENTS = {
    "base": [-1.0, 0.4, 0.2, 0.5],
    "sigma": [1.8, 0.3],
    "kappa": [-0.2, 0.5],
    "survival": [0.5, 0.6, -0.2, 0.1],
    "dispersal": [1.5, -0.4],
}


def tiny_survey(kind, is_area):
    table = pd.DataFrame(
        RECORDS, columns=["individual", "session", "occasion", "detector", "removed"]
    )
    # Sex is written down only once for each animal.
    table["sex"] = table["individual"].map(SEX).mask(table["individual"].duplicated(keep="last"))
    table["weight"] = table["individual"].map(WEIGHT)
    occasions = pd.DataFrame(
        [(s + 1, k + 1, TIMES[s], NIGHT[k]) for s, n in enumerate(OCCASIONS) for k in range(n)],
        columns=["session", "occasion", "when", "night"],
    )
    x, y = PLACES.T
    if not is_area:
        return scr.Survey(scr.Detectors({"x": x + 500, "y": y}, kind=kind), table, occasions)
    sides = {"xmin": x + 496, "xmax": x + 504, "ymin": y - 4, "ymax": y + 4}
    table[["x", "y"]] = PLACES[table.pop("detector") - 1] + (501, -2)
    return scr.Survey(scr.Windows(sides, kind=kind), table, occasions)


def session_chance(name, session, centre, kind, is_area, function, form):
    """P(this animal's records in one session | alive, centre)."""
    is_male, (b0, b_night, b_weight, b_before) = SEX[name] == "m", COEFFICIENTS["base"]
    sigma, kappa = (np.exp(np.dot(COEFFICIENTS[n], [1, is_male])) for n in ("sigma", "kappa"))

    def g(points):
        d = np.linalg.norm(points - centre + np.array([500, 0]), axis=-1) / sigma
        return np.exp(
            {"halfnormal": -(d**2) / 2, "exponential": -d, "power": -(d**kappa)}[function]
        )

    nodes, weights = np.polynomial.legendre.leggauss(24)
    square = 4 * np.stack(np.meshgrid(nodes, nodes), axis=-1)
    own = {r[2] - 1: r for r in RECORDS if r[:2] == (name, session + 1)}
    chance = 1.0
    for occasion in range(OCCASIONS[session]):
        before = any(k < occasion for k in own)
        odds = np.exp(b0 + b_night * NIGHT[occasion] + b_weight * WEIGHT[name] + b_before * before)
        h = odds * g(PLACES) if form == "lambda0" else -np.log1p(-odds / (1 + odds) * g(PLACES))
        if is_area:
            h = odds * np.array([16 * weights @ g(place + square) @ weights for place in PLACES])
        if occasion not in own:
            chance *= np.exp(-h.sum())
            continue
        at = own[occasion][3] - 1
        rate = odds * g(PLACES[at] + (1, -2)) if is_area else h[at]
        if kind in ("multi", "exclusive"):
            chance *= -np.expm1(-h.sum()) * rate / h.sum()
        else:
            chance *= np.exp(-h.sum()) * (rate if kind == "count" else np.expm1(rate))
        if own[occasion][4]:
            break
    return chance


def state_weights(name, centres, *setting):
    """The joint chance of the records and of each pattern of alive states."""
    own = [r for r in RECORDS if r[0] == name]
    seen, sessions = {r[1] - 1 for r in own}, sorted(centres)
    weights = {}
    for later in product([0, 1], repeat=len(sessions) - 1):
        z, chance = (1, *later), 1.0
        for at, session in enumerate(sessions):
            if at:
                terms = [1, SEX[name] == "m", WEIGHT[name], session - 1]
                phi = np.exp(-np.exp(-np.dot(COEFFICIENTS["survival"], terms)))
                periods = z[at - 1] * phi ** (TIMES[session] - TIMES[session - 1])
                chance *= periods if z[at] else 1 - periods
            if z[at]:
                chance *= session_chance(name, session, centres[session], *setting)
            else:
                chance *= session not in seen
        weights[z] = chance
    return weights


def tiny_model(kind, is_area, function, form, kernel="exponential", **options):
    specs = {form: "~ night + weight + caught_before", "sigma": "~ sex"}
    specs |= {"kappa": "~ sex"} if function == "power" else {}
    values = {form if n == "base" else n: v for n, v in COEFFICIENTS.items()}
    values = {f"{n}_coef": np.array(values[n]) for n in (*specs, "survival", "dispersal")}
    model = scr.open_model(
        tiny_survey(kind, is_area),
        time="when",
        survival="~ sex + weight + trend",
        dispersal="~ sex",
        kernel=kernel,
        detection=scr.Detection(function, **specs),
        first_reach=30,
        priors=dict.fromkeys(values, pm.Normal.dist(0, 5)),
        tolerance=1e-12,
        **options,
    )
    centres = np.random.default_rng(0).uniform((498, -2), (518, 12), (14, 2))
    point = values | {"centres": centres}
    paths = {}
    for label, centre in zip(model.coords["stay"], centres, strict=True):
        session, name = label.split(": ")
        paths.setdefault(name, {})[int(session) - 1] = centre
    return model, [point[value.name] for value in model.value_vars], paths


@pytest.mark.parametrize(
    "setting",
    [
        ("multi", False, "power", "lambda0"),
        ("multi", False, "halfnormal", "p0"),
        ("proximity", False, "exponential", "p0"),
        ("count", False, "halfnormal", "lambda0"),
        ("count", True, "halfnormal", "lambda0"),
        ("exclusive", True, "halfnormal", "lambda0"),
        ("exclusive", True, "exponential", "lambda0"),
    ],
    ids=str,
)
def test_likelihood_is_the_sum_over_alive_states(setting):
    model, point, paths = tiny_model(*setting)
    [found] = numpy_function(model.value_vars, model.logp(model["histories"], sum=False))(*point)
    names = model.coords["individual"]
    expected = [np.log(sum(state_weights(n, paths[n], *setting).values())) for n in names]
    # Over a window, a cusp is integrated only approximately, both here and in the kernel.
    is_rough = setting[1] and setting[2] != "halfnormal"
    np.testing.assert_allclose(found, expected, rtol=1e-3 if is_rough else 1e-9)
    assert {name: sorted(path) for name, path in paths.items()} == {
        "a": [0, 1, 2, 3],
        "b": [0, 1],
        "c": [1, 2, 3],
        "d": [3],
        "e": [0, 1, 2, 3],
    }


SHORE = scr.Habitat(np.argwhere(np.ones((40, 25))) * 2.0 + (471, -3), closed=True)


@pytest.mark.parametrize(
    ("function", "form", "habitat"),
    [("halfnormal", "lambda0", None), ("halfnormal", "p0", SHORE), ("power", "lambda0", SHORE)],
)
def test_conditioning_on_capture_divides_by_each_animals_effective_area(function, form, habitat):
    setting = "multi", False, function, form
    given, caught = (
        numpy_function(model.value_vars, [model.logp()])(*point)[0]
        for conditioning in ("session", "capture")
        for model, point, _ in [tiny_model(*setting, habitat=habitat, conditioning=conditioning)]
    )
    plane = np.argwhere(np.ones((70, 70))) * 2.0 + (440, -65)
    cells = (plane if habitat is None else habitat.xy) - (500, 0)
    distance, areas = np.linalg.norm(cells[:, None, None] - PLACES[:, None], axis=-1), []
    for name, first in {"a": 0, "b": 0, "c": 1, "d": 3, "e": 0}.items():
        is_male, (b0, b_night, b_weight, _) = SEX[name] == "m", COEFFICIENTS["base"]
        sigma, kappa = (np.exp(np.dot(COEFFICIENTS[n], [1, is_male])) for n in ("sigma", "kappa"))
        odds = np.exp(b0 + b_night * NIGHT[: OCCASIONS[first]] + b_weight * WEIGHT[name])
        g = decay(function, distance, sigma, kappa)
        missed = np.exp(-odds * g) if form == "lambda0" else 1 - odds / (1 + odds) * g
        areas.append(4 * (1 - missed.prod(axis=(1, 2))).sum())
    # 0.2% in each area, for nodes that are coarser than these.
    assert given - caught == pytest.approx(np.log(areas).sum(), abs=0.01)


def test_alive_probability_is_the_share_of_those_states():
    setting = "multi", False, "power", "lambda0"
    model, point, paths = tiny_model(*setting)
    draws = {v.name: x[None, None] for v, x in zip(model.value_vars, point, strict=True)}
    table = scr.alive_probability(from_dict({"posterior": draws}), model)
    for name, path in paths.items():
        weights = state_weights(name, path, *setting)
        expected = np.average(list(weights), axis=0, weights=list(weights.values()))
        np.testing.assert_allclose(table.loc[name].iloc[sorted(path)], expected, rtol=1e-9)
    assert table.loc["b", ["3", "4"]].eq(0).all() and table.loc["d"].isna().sum() == 3


@pytest.mark.parametrize("kernel", ["exponential", "normal"])
def test_density_of_paths_and_its_gradient(kernel):
    model, point, paths = tiny_model("multi", False, "power", "lambda0", kernel)
    whole = model.logp()
    outputs = [model.logp(model["centres"]), whole, *pt.grad(whole, model.value_vars)]
    function = numpy_function(model.value_vars, outputs)
    found, _, *gradient = function(*point)

    expected = -len(paths) * np.log(60**2)
    for name, path in paths.items():
        mean = np.exp(np.dot(COEFFICIENTS["dispersal"], [1, SEX[name] == "m"]))
        d = np.linalg.norm(np.diff(list(path.values()), axis=0), axis=1)
        variance = 2 * mean**2 / np.pi
        exponential = np.exp(-d / mean) / mean / (2 * np.pi * d)
        normal = np.exp(-(d**2) / (2 * variance)) / (2 * np.pi * variance)
        expected += np.log(exponential if kernel == "exponential" else normal).sum()
    assert found == pytest.approx(expected, rel=1e-12)

    rng = np.random.default_rng(1)
    for at, slope in enumerate(gradient):
        step = 1e-6 * rng.standard_normal(slope.shape)
        up, down = ([*point[:at], point[at] + sign * step, *point[at + 1 :]] for sign in (1, -1))
        change = (function(*up)[1] - function(*down)[1]) / 2
        assert change == pytest.approx((slope * step).sum(), rel=1e-5)
