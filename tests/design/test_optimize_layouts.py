from itertools import combinations

import numpy as np
import pytest
import rich
from rich.console import Console
from scipy.spatial.distance import cdist, pdist

import pymc_scr as scr
from pymc_scr.design import grid, optimize

QUIET = {"random_seed": 1, "progressbar": False}
BRIEF = QUIET | {"thoroughness": 0.1}


def in_bands(xy, sigma):
    return np.histogram(pdist(xy) / sigma, [2.5, 3.5, 4.5])[0]


@pytest.mark.parametrize(("size", "published"), [(20, 11.3096), (40, 22.6194), (60, 33.9291)])
def test_tost_matches_the_published_designs_under_the_rule(tost, size, published):
    design = optimize(tost.candidates, tost.habitat, n_detectors=size, **tost.guess, **QUIET)
    counts = scr.design.expected_counts(design.detectors, tost.habitat, **tost.guess)
    assert min(counts.n, counts.r) > 0.999 * published
    regular = grid(tost.candidates, tost.habitat, size, **tost.guess)
    assert (in_bands(design.detectors.xy, 3000) >= in_bands(regular.detectors.xy, 3000)).all()


@pytest.mark.parametrize(
    ("kind", "cell", "limited", "rule"),
    [
        ("count", 50, False, False),
        ("multi", 50, False, False),
        ("proximity", 50, True, False),
        ("count", 50, True, True),
        ("count", 20, False, True),
    ],
)
def test_a_small_problem_gets_its_optimum(kind, cell, limited, rule):
    rng = np.random.default_rng(cell)
    xy, rate, cost = rng.uniform(0, 500, (16, 2)), rng.uniform(0.1, 0.5, 16), rng.uniform(1, 5, 16)
    candidates = scr.Detectors(xy, kind)
    habitat = scr.Habitat.around(candidates, buffer=250, spacing=cell)
    density = 50 * np.exp(habitat.xy[:, 0] / 400)
    limits = {"fixed": [3], "forbidden": ["5", "8"], "cost": cost, "budget": 14} if limited else {}
    guess = {"density": density, "lambda0": rate, "sigma": 75, "occasions": 4}
    design = optimize(candidates, habitat, 5, spacing_rule=rule, **limits, **guess, **BRIEF)

    hazard = rate * np.exp(-cdist(habitat.xy, xy, "sqeuclidean") / (2 * 75**2))
    animals, values = density * (cell / 1000) ** 2, {}
    for chosen in combinations(range(16), 5):
        rows = list(chosen)
        if limited and (2 not in rows or {4, 7} & {*rows} or cost[rows].sum() > 14):
            continue
        if rule and (in_bands(xy[rows], 75) < design.required_pairs).any():
            continue
        own = hazard[:, rows]
        if kind != "count":
            own = -np.expm1(-(own.sum(axis=1, keepdims=True) if kind == "multi" else own))
        n = animals @ -np.expm1(-4 * hazard[:, rows].sum(axis=1))
        values[chosen] = min(n, 4 * animals @ own.sum(axis=1) - n)
    assert len(values) > 3
    assert tuple(design.sites) == max(values, key=values.get)
    assert min(design.n, design.r) == pytest.approx(max(values.values()), rel=1e-5)


def test_a_seed_repeats_the_search_and_the_bar_can_show(valley, capsys, monkeypatch):
    monkeypatch.setattr(rich, "_console", Console(force_terminal=True, _environ={}))
    first = optimize(*valley.given, 20, **valley.guess, **BRIEF)
    assert capsys.readouterr().out == ""
    again = optimize(*valley.given, 20, **valley.guess, **BRIEF | {"progressbar": True})
    assert "min(n, r)" in capsys.readouterr().out
    other = optimize(*valley.given, 20, **valley.guess, **BRIEF | {"random_seed": 2})
    assert first.detectors.equals(again.detectors)
    assert not first.detectors.equals(other.detectors)


@pytest.mark.parametrize("criterion", ["min_nr", "precision"])
def test_limits_hold(valley, criterion):
    limits = {"fixed": ["S1", "S299"], "forbidden": "trail", "cost": "cost", "budget": 45}
    design = optimize(*valley.given, 25, criterion=criterion, **limits, **valley.guess, **BRIEF)
    table = design.table
    assert len(table) == 25 and {"S1", "S299"} <= set(table["detector"])
    assert not table["trail"].any()
    assert design.cost == pytest.approx(table["cost"].sum()) and design.cost <= 45 + 1e-6


def test_a_budget_alone_sets_the_number(valley):
    assert len(optimize(*valley.given, cost=3, budget=62, **valley.guess, **BRIEF).detectors) == 20
    options = {"cost": "cost", "budget": 30, "spacing_rule": False} | valley.guess | BRIEF
    free = optimize(*valley.given, **options)
    for size in (12, 27):
        other = optimize(*valley.given, size, **options)
        assert min(free.n, free.r) > min(other.n, other.r)


@pytest.mark.filterwarnings("ignore::pymc_scr.SCRWarning")
@pytest.mark.parametrize("criterion", ["min_nr", "precision"])
@pytest.mark.parametrize(
    ("count", "size", "fixed"), [(1, 1, None), (4, 4, None), (4, 1, None), (4, 2, [1, 3])]
)
def test_problems_with_little_or_no_choice(valley, criterion, count, size, fixed):
    few = scr.Detectors([(0, 0), (100, 0), (0, 100), (0, 100)][:count], kind="count")
    options = {"criterion": criterion, "fixed": fixed, "replicates": 0} | valley.guess | BRIEF
    design = optimize(few, valley.habitat, size, **options)
    assert len(set(design.sites)) == size and {*(fixed or ())} <= {*design.sites + 1}


def test_an_impossible_spacing_rule_is_said(valley):
    huddle = valley.sites.subset(valley.sites.xy.max(axis=1) <= 150)
    with pytest.warns(scr.SCRWarning, match="No layout was found that meets the spacing rule"):
        design = optimize(huddle, valley.habitat, 9, **valley.guess, **BRIEF)
    assert design.meets_spacing_rule is False and "NOT met" in repr(design)
    unruled = optimize(huddle, valley.habitat, 9, spacing_rule=False, **valley.guess, **BRIEF)
    assert min(design.n, design.r) == pytest.approx(min(unruled.n, unruled.r))


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (301, {}, "only 300 candidate sites"),
        (200, {"forbidden": "trail"}, "only 150 candidate sites that are not forbidden"),
        (20, {"cost": "cost", "budget": 19}, "budget of 19 cannot be met.*cost 20"),
        (None, {"cost": "cost", "budget": 0.5}, "cannot be met"),
        (None, {}, "Give n_detectors"),
        (2.5, {}, "whole number"),
        (1, {"fixed": ["S1", "S2"]}, "2 sites are fixed"),
        (9, {"fixed": ["S1"], "forbidden": "S1"}, "both fixed and forbidden"),
        (9, {"fixed": ["nowhere"]}, "nowhere, which no candidate is called"),
        (9, {"fixed": [True]}, "1 truth values for 300"),
        (9, {"fixed": "cost"}, "true or false"),
        (9, {"budget": 5}, "needs cost="),
        (9, {"cost": "price"}, "cost must be"),
        (9, {"cost": -1}, "missing or negative"),
        (9, {"criterion": "best"}, "criterion must be"),
        (9, {"thoroughness": 1e9}, "limit is 1,000"),
    ],
)
def test_impossible_requests_are_refused(valley, size, options, message):
    with pytest.raises(scr.ModelError, match=message):
        optimize(*valley.given, size, **options, **valley.guess)


def test_sites_outside_the_habitat_are_refused_unless_forbidden(valley):
    candidates = scr.Detectors([*valley.sites.xy, (1000, 1000)], kind="count")
    with pytest.raises(scr.DataError, match=r"1 of 301 sites lie outside the habitat \(301\)"):
        optimize(candidates, valley.habitat, 9, **valley.guess)
    outside = valley.habitat.locate(candidates.xy) < 0
    assert (
        300
        not in optimize(
            candidates, valley.habitat, 9, forbidden=outside, **valley.guess, **BRIEF
        ).sites
    )


def test_precision_beats_its_starts(valley):
    guess = valley.guess | {"density": 30 * np.exp(2 * valley.habitat.covariates["east"])}
    design = optimize(*valley.given, 20, criterion="precision", **guess, **BRIEF)
    rivals = [grid(*valley.given, 20, spacing=spacing, **guess) for spacing in (None, "best")]
    rivals.append(optimize(*valley.given, 20, **guess, **BRIEF))
    for rival in rivals:
        assert rival.cv - design.cv > 4 * np.hypot(
            design.precision.cv_mcse, rival.precision.cv_mcse
        )
    assert "simulated_error" not in design.finalists


def test_a_grid_wins_where_nothing_is_clearly_better(tost):
    design = optimize(
        tost.candidates, tost.habitat, 60, criterion="precision", **tost.guess, **BRIEF
    )
    assert design.finalists.index[0].endswith("grid") and not design.finalists.index[0].startswith(
        "from"
    )
    assert design.cv == pytest.approx(0.188, rel=0.015)


def test_few_recaptures_are_ranked_by_simulation(valley):
    with pytest.warns(scr.SCRWarning, match="optimistic"):
        design = optimize(
            *valley.given, 9, criterion="precision", replicates=30, **valley.guess, **BRIEF
        )
    errors = design.finalists["simulated_error"].dropna()
    assert len(errors) == 5 and errors[1:].is_monotonic_increasing
    noise = design.finalists["simulated_error_mcse"]
    assert errors.iloc[0] - errors.min() <= 2 * np.hypot(noise.iloc[0], noise[errors.idxmin()])
    assert design.n == pytest.approx(design.finalists["n"].iloc[0])


def test_grids_are_regular_compact_and_inside_the_region(valley):
    usual = grid(*valley.given, 30, **valley.guess)
    assert (np.ptp(usual.detectors.xy % 150, axis=0) == 0).all()
    assert np.sort(cdist(usual.detectors.xy, usual.detectors.xy), axis=1)[:, 1].max() == 150
    assert pdist(grid(*valley.given, 9, **valley.guess).detectors.xy).max() == pytest.approx(
        300 * 2**0.5
    )
    exact = grid(*valley.given, 30, spacing=133, snap=False, **valley.guess)
    assert pdist(exact.detectors.xy).min() == pytest.approx(133)
    assert cdist(exact.detectors.xy, valley.sites.xy).min(axis=1).max() <= 50 / 2**0.5


def test_the_best_spacing_balances_animals_and_recaptures(valley):
    best = grid(*valley.given, 20, spacing="best", snap=False, **valley.guess)
    assert best.n == pytest.approx(best.r, rel=0.08)


def test_a_grid_keeps_to_its_centre_and_limits(valley):
    design = grid(
        *valley.given, 6, centre=(900, 100), fixed=["S1"], forbidden="trail", **valley.guess
    )
    assert design.table["detector"][0] == "S1" and not design.table["trail"].any()
    assert design.detectors.xy[1:, 0].min() > 550


def test_a_grid_that_does_not_fit_is_narrowed(valley):
    with pytest.warns(scr.SCRWarning, match="150 apart does not fit"):
        design = grid(*valley.given, 70, **valley.guess)
    assert len(design.detectors) == 70 and 90 < design.spacing < 115
