import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of


def by_session(survey):
    return survey.table.groupby(["individual", "session"]).size().unstack(fill_value=0) > 0


def test_alive_probability_tells_the_truly_living_from_the_dead():
    idata, model = scr.examples.open_fit()
    survey, table = frame_of(model).survey, scr.alive_probability(idata, model)
    truth, chance = survey.alive[table.index.astype(int) - 1], table.to_numpy()
    assert truth[chance == 1].all()
    in_doubt = chance < 1
    assert abs(truth[in_doubt].sum() - chance[in_doubt].sum()) < 3 * chance[in_doubt].sum() ** 0.5
    assert (np.nan_to_num(np.diff(chance)) <= 0).all()


def test_predict_gives_survival_and_dispersal_on_their_natural_scales():
    idata, model = scr.examples.open_fit()
    for name in ("survival", "dispersal"):
        np.testing.assert_allclose(scr.predict(idata, model)[name][..., 0], idata.posterior[name])


def test_replicates_release_the_same_animals_and_recapture_about_as_many():
    idata, model = scr.examples.open_fit()
    real = by_session(frame_of(model).survey)
    replicates = [by_session(s) for s in scr.posterior_surveys(idata, model, 30, random_seed=1)]
    assert all(each.idxmax(axis=1).equals(real.idxmax(axis=1)) for each in replicates)
    totals = [each.to_numpy().sum() for each in replicates]
    assert min(totals) < real.to_numpy().sum() < max(totals)


def test_checks_pass_the_true_model_and_fail_one_whose_ranges_are_too_wide(quick_fit):
    idata, model = scr.examples.open_fit()
    # With 99 replicates the least possible p is 0.01.
    assert scr.goodness_of_fit(idata, model, draws=99)["p"].min() > 0.015
    wrong = scr.open_model(frame_of(model).survey, time="time", detection=scr.Detection(sigma=12.0))
    with pytest.warns(scr.SCRWarning, match="first_reach"):
        idata = quick_fit(wrong, 99, chains=1, tune=30)
    checks = scr.goodness_of_fit(idata, wrong, draws=99)
    assert checks["p"]["movement"] == pytest.approx(0.01)


def test_plot_path_marks_each_capture_and_each_session():
    idata, model = scr.examples.open_fit()
    table = frame_of(model).survey.table
    name = table["individual"][0]
    ax = scr.plot_path(idata, model, name, draws=20)
    crosses = sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() == "x")
    assert crosses == (table["individual"] == name).sum()
    assert len(ax.get_legend().get_texts()) == 3
    with pytest.raises(scr.ModelError, match="no individual 'nobody'"):
        scr.plot_path(idata, model, "nobody")
