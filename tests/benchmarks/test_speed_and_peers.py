import numpy as np
import pytest
from scipy import stats

from benchmarks import peers, speed
from benchmarks.peer_pymc import plain_model
from benchmarks.peer_surveys import square_survey
from pymc_scr._compat.linker import NUMPY_MODE

pytestmark = pytest.mark.filterwarnings("ignore::pymc_scr.SCRWarning")  # the chains are short


@pytest.mark.parametrize(("script", "figure"), [(peers, "peers"), (speed, "scaling")])
def test_a_quick_run_gives_its_table_and_figure(script, figure, tmp_path, capsys):
    script.main(["--quick", "--runs", str(tmp_path)])
    assert "| 100 traps | marginal |" in capsys.readouterr().out
    assert len(list(tmp_path.glob(f"*/{figure}.png"))) == 1


def test_a_disagreement_is_noticed():
    ours = {"N": [100.0, 10.0, 0.1, 5000.0]}
    assert peers.disagreement(ours, {"N": [102.0, 10.0, 0.5, 400.0]}) == (0.2, True)
    assert peers.disagreement(ours, {"N": [104.0, 10.0, 0.5, 400.0]}) == (0.4, False)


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
