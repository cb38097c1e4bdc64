"""The benchmarks' shared tools, and their peers' models, are right."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import tables
from benchmarks.calibration import ranks
from benchmarks.peers.plain_pymc import plain_model
from benchmarks.peers.samplers import disagreement
from benchmarks.peers.surveys import square_survey
from pymc_scr._compat.linker import NUMPY_MODE


def test_ranks_are_uniform_for_the_right_posterior_alone():
    rng = np.random.default_rng(3)

    def p_value(draw, truth):
        return ranks.uniformity([ranks.rank(draw(), truth(), rng) for _ in range(1000)])

    assert p_value(lambda: rng.poisson(2, 200), lambda: rng.poisson(2)) > 1e-3
    assert p_value(lambda: rng.normal(0, 0.7, 200), rng.normal) < 1e-6
    assert p_value(lambda: rng.normal(0.4, 1, 200), rng.normal) < 1e-6


def test_a_table_replaces_its_own_block_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "a\n<!-- table: x -->\nold\n<!-- end -->\n<!-- table: y -->\nkept\n<!-- end -->"
    )
    tables.replace_block(page, "x", tables.markdown([{"n": 1234, "a|b": -0.012345}]))
    assert page.read_text() == (
        "a\n<!-- table: x -->\n\n| n | a\\|b |\n|---|---|\n| 1234 | −0.0123 |\n\n<!-- end -->\n"
        "<!-- table: y -->\nkept\n<!-- end -->"
    )
    with pytest.raises(ValueError, match="table: z"):
        tables.replace_block(page, "z", "")


def test_a_disagreement_is_noticed():
    ours = {"N": [100.0, 10.0, 0.1, 5000.0]}
    assert disagreement(ours, {"N": [102.0, 10.0, 0.5, 400.0]}) == (0.2, True)
    assert disagreement(ours, {"N": [104.0, 10.0, 0.5, 400.0]}) == (0.4, False)


def test_the_plain_model_is_data_augmentation():
    problem = square_survey(4, 2, 12, 0.5, 1.0)
    model, session = plain_model(problem), problem.survey.sessions[0]
    centres = problem.starts(np.random.default_rng(1))
    chances = 0.5 * np.exp(-((centres[:, None] - session.detectors.xy) ** 2).sum(axis=2) / 2)
    seen = np.zeros(chances.shape)
    seen[session.animal, session.detector] = 1
    either = 0.5 * stats.bernoulli.pmf(seen, chances).prod(axis=1) + 0.5 * ~seen.any(axis=1)
    logp = model.compile_logp(model.potentials, mode=NUMPY_MODE)(model.initial_point())
    assert logp == pytest.approx(np.log(either).sum())
