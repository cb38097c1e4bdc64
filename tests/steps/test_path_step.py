import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scr as scr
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
    """Paths and histories come from the model itself, and the chain starts somewhere else."""
    model = fixed_model(kernel, 350)
    frame, rng = frame_of(model), np.random.default_rng(2)
    with without_compiling():
        truth, histories = pm.draw([model["centres"], model["histories"]], random_seed=rng)
        point = model.initial_point()
    # A history that overflows its slots is no longer a history, but these have room.
    assert (histories[..., 1] >= 0).all()
    model.rvs_to_values[model["histories"]] = pm.math.constant(histories)
    step = PathStep([model["centres"]], model=model, sweeps=12, rng=rng)
    draws = []
    for index in range(27):
        step.tune = index < 8
        point = step.step(point)[0]
        draws += [point["centres"]] * (not step.tune)

    starts, periods = frame.population.periods.starts, frame.population.periods
    first, last = starts[:-1], starts[1:] - 1
    rows = step.values_at(point)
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
        np.testing.assert_array_equal(point["centres"], point["centres"][first][periods.animal])
    for measure in measures:
        ranks = (np.array([measure(draw) for draw in draws]) < measure(truth)).sum(axis=0)
        assert stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue > 0.001


def test_a_term_that_the_step_cannot_see_is_refused():
    with fixed_model("normal", 20) as model:
        pm.Potential("own", -model["centres"].sum())
        with pytest.raises(scr.ModelError, match=r"scr\.Dispersal"):
            PathStep([model["centres"]])
