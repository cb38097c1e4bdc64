from itertools import product

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
from pymc_scr.kernels.population.period_tables import look_up, tabulate
from pymc_scr.models.frame import frame_of
from pymc_scr.steps.flat import without_compiling
from pymc_scr.steps.paths.step import PathStep

TRAPS = scr.Detectors([(x, y) for x in range(0, 50, 10) for y in range(0, 50, 10)], kind="multi")
HABITAT = scr.Habitat.around(TRAPS, buffer=10, spacing=5)
DETECTION = {"lambda0": 0.5, "sigma": 5.0}


def fixed_model(kernel, population):
    moves = {"kernel": kernel} | ({} if kernel == "none" else {"dispersal": 9.0})
    survey = scr.simulate_open(
        TRAPS,
        HABITAT,
        times=[0, 1, 2, 4],
        density=1,
        population=population,
        survival=0.8,
        occasions=2,
        recruitment=False,
        random_seed=1,
        **moves,
        **DETECTION,
    )
    detection = scr.Detection(**DETECTION)
    return scr.open_model(
        survey, time="time", survival=0.8, detection=detection, habitat=HABITAT, **moves
    )


@pytest.mark.parametrize("kernel", ["exponential", "normal", "none"])
def test_true_paths_rank_uniformly_among_the_draws(kernel):
    """Paths and histories come from the model itself, and the chain starts somewhere else.

    It is run with exact sweeps, and then with tables that were made for the wrong σ.
    """
    model = fixed_model(kernel, 350)
    frame, rng = frame_of(model), np.random.default_rng(2)
    with without_compiling():
        truth, histories = pm.draw([model["centres"], model["histories"]], random_seed=rng)
        point = model.initial_point()
    # A history that overflows its slots is no longer a history, but these have room.
    assert (histories[..., 1] >= 0).all()
    model.rvs_to_values[model["histories"]] = pm.math.constant(histories)
    step = PathStep([model["centres"]], model=model, rng=rng)
    rows, centres, runs = step.values_at(point), point["centres"], []
    for calls, sweeps in ((1, 12), (4, 1)):
        draws = []
        for _ in range(27):
            for _ in range(calls):
                centres = step.mover.moved(rows, centres, sweeps, rng)[0]
            draws.append(centres)
        runs.append(draws[8:])
        step.mover.learn([(rows | {"sigma": rows["sigma"] + 0.25}, own) for own in draws[8:]])

    starts, periods = frame.population.periods.starts, frame.population.periods
    first, last = starts[:-1], starts[1:] - 1
    measures = [
        lambda c: c[first, 0],
        lambda c: c[last, 1],
        lambda c: step.kernel.values(rows, c),
    ]
    if kernel != "none":
        moving = first[last > first]
        measures.append(lambda c: np.linalg.norm(c[moving + 1] - c[moving], axis=1))
        measures.append(lambda c: np.linalg.norm(c[last] - c[first], axis=1)[last > first])
    else:
        np.testing.assert_array_equal(centres, centres[first][periods.animal])
    for measure, draws in product(measures, runs):
        ranks = (np.array([measure(draw) for draw in draws]) < measure(truth)).sum(axis=0)
        assert stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue > 0.001


def test_tables_are_close_to_the_likelihood_or_give_way_to_it():
    population, rng = frame_of(fixed_model("normal", 40)).population, np.random.default_rng(0)
    kernel, near = population.kernel, population.near
    rows = {name: np.log([value]) for name, value in DETECTION.items()}
    gaps, looked_up = {}, numba.njit(lambda tables, at, x, y: look_up(tables, at, x, y))
    for width in (2.0, 40.0):
        draws = near + width * rng.standard_normal((30, *near.shape))
        tables, centres = tabulate(kernel, rows, draws, 5.0), near + rng.normal(0, 2, near.shape)
        exact = kernel.local.evaluate(kernel.periods.detection(rows), centres, np.ones(len(near)))
        rough = np.array([looked_up(tables, at, *xy) for at, xy in enumerate(centres)])
        gaps[width] = np.abs(rough - exact[0])[kernel.captures > 0]
    assert gaps[2.0].max() < 0.15
    assert np.isnan(gaps[40.0]).all()
    assert np.isnan(looked_up(tables, 0, 1e4, 0.0))


def test_a_term_that_the_step_cannot_see_is_refused():
    with fixed_model("normal", 20) as model:
        pm.Potential("own", -model["centres"].sum())
        with pytest.raises(scr.ModelError, match=r"scr\.Dispersal"):
            PathStep([model["centres"]])
