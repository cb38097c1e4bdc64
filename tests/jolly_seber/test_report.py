"""A Jolly-Seber fit in words, by class, and on one page."""

import numpy as np
import pytest

import pymc_scr as scr
from tests.reports.test_report import words


def test_the_report_has_the_trend_and_the_rates(fitted, tmp_path):
    text = words(path := scr.report(*fitted, tmp_path / "report.html"))
    wanted = ["Answer In session 4, an estimated", "change by a factor of", "recruits[3 to 4]"]
    wanted += [
        "spatial Jolly-Seber model",
        "kernel normal",
        "time 0, 1, 2, 3",
        "D_first LogNormal(",
    ]
    wanted += ["recovery ~ 1 logit", "survival Beta(alpha=1, beta=1)", "The realised number of"]
    assert [phrase for phrase in wanted if phrase not in text] == []
    assert "The report has no" not in text and path.read_text("utf-8").count("<img") == 6


def test_classes_that_survive_differently_are_counted_in_each_session(years):
    (survey, habitat), rows = years, years[0].table
    is_seen_again = rows.groupby("individual")["session"].transform("nunique") > 1
    is_female = is_seen_again | (rows["individual"].astype(int) % 3 == 0)
    is_female &= rows["individual"].astype(int) % 5 > 0
    sexed = scr.Survey(survey.detectors, rows.assign(sex=np.where(is_female, "f", "m")))
    model = scr.jolly_seber_model(sexed, habitat, survival="~ sex")
    table = scr.fit_mle(model)
    whole, split = (scr.abundance(table, model, by=by, draws=20) for by in (None, "sex"))
    assert (split["N"].sum("sex") == whole["N"]).all()
    np.testing.assert_allclose(split["expected_N"].sum("sex"), whole["expected_N"], rtol=1e-6)
    females = split["expected_N"].sel(sex="f").squeeze()
    rates = scr.predict(table, model, {"sex": "f"}, draws=20).squeeze()
    growth = females.sel(session="2") / females.sel(session="1")
    np.testing.assert_allclose(growth, rates["survival"] + rates["recruitment"], rtol=1e-6)
    with pytest.raises(scr.ModelError, match="needs a closed model"):
        scr.abundance(table, model, habitat=habitat)
