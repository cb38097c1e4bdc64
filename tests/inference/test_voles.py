import numpy as np
import pytest

import pymc_scr as scr
from benchmarks.harness import QUIETLY
from benchmarks.papers.voles_model import NIMBLE, PAPER_PRIORS, PAPER_REACH, eleven, voles_model

# What nimble's 40 m cut-off distorts, by the exact likelihood of voles_grid.py.
EXACT = {
    "dispersal, female": (2.98, 0.34),
    "κ, female": (0.714, 0.063),
    "σ, female": (1.17, 0.32),
    "lambda0": (2.25, 0.81),
    "× for males": (0.139, 0.056),
}


@pytest.fixture
def voles(field_data, monkeypatch):
    monkeypatch.setenv("PYMC_SCR_DATA", str(field_data / "original"))


def test_voles_agree_with_nimble_or_where_its_cut_off_matters_with_the_grid(voles):
    model = voles_model(priors=PAPER_PRIORS, first_reach=PAPER_REACH)
    idata = scr.sample(model, 200, tune=50, chains=1, random_seed=1, **QUIETLY)
    means, sds = np.array(list((NIMBLE | EXACT).values())).T
    # 0.3 sd, and three Monte Carlo errors at an ESS of 40.
    assert (abs(eleven(idata).mean(axis=(0, 1)) - means) / sds).max() < 0.3 + 3 / 40**0.5
