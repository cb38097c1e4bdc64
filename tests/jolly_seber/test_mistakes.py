"""Each mistake is named before any sampling."""

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from tests.jolly_seber.dense import Tiny

COLUMNS = ["individual", "session", "x", "y"]
NOWHERE = np.nan, np.nan


def build(rows, columns=COLUMNS, **options):
    tiny = Tiny()
    recoveries = pd.DataFrame(rows, columns=columns) if isinstance(rows, list) else rows
    return scr.jolly_seber_model(tiny.survey, tiny.habitat, recoveries=recoveries, **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", 2, *NOWHERE)], r"detected after its recovery in row 1 \(a, detected in 4\)"),
        ([("b", 2, *NOWHERE), ("b", 3, *NOWHERE)], "recovered twice in rows 1"),
        ([("d", 2, *NOWHERE)], "both removed and recovered"),
        ([("b", 2019, *NOWHERE)], "not one of the survey's"),
        ([("b", 2, 5000, 50)], r"far outside the habitat in row 1 \(b, 4,8\d\d m away"),
        ([("b", 2, 50, np.nan)], "only one of x and y"),
        ([("b", 2, "north", 3)], "x is not a number"),
        ([("unknown", 2, 50, 50)], "not identified"),
    ],
)
def test_impossible_recoveries(rows, message):
    with pytest.raises(scr.DataError, match=message):
        build(rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("b", 4, 50, 50), ("e", 1, 50, 50)], r"left out row 1 \(b\)"),
        ([("B", 2, 50, 50)], "'B' and 'b' differ only in case"),
        ([(name, 1, 50, 50) for name in "vwxyz"], "no recovered animal has the name"),
    ],
)
def test_doubtful_recoveries(rows, message):
    with pytest.warns(scr.SCRWarning, match=message):
        build(rows)


def test_recoveries_as_a_spreadsheet_saves_them(tmp_path):
    text = "Animal;Session;Easting;Northing;Cause\nb;2;50,5;20;shot\ne;1;NA;;car\n"
    (tmp_path / "dead.csv").write_text(text)
    found = frame_of(build(tmp_path / "dead.csv")).population.recoveries
    np.testing.assert_array_equal(found.xy, [[50.5, 20], NOWHERE])
    assert [found.causes[at] for at in found.cause] == ["shot", "car"]
    with pytest.raises(scr.DataError, match="degrees"):
        build([("b", 2, 10.1, 60.2)], ["individual", "session", "lon", "lat"])


CAUSES = [("b", 2, "shot"), ("e", 1, "car"), ("f", 2, "mange")], ["individual", "session", "cause"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": "~ session"}, "whole session's level"),
        ({"density": "~ food * trend"}, "trend would change"),
        ({"density": "~ (1|session)"}, "whole session's level"),
        ({"recruitment": "~ food"}, "'food' is not a column"),
        ({"kernel": "cauchy"}, "kernel must be one of"),
        ({"settlement": "anywhere"}, "settlement must be one of"),
        ({"kernel": "none", "dispersal": "~ sex"}, "Leave dispersal out"),
        ({"method": "augmentation"}, "must be scr.Marginal"),
        ({"survival": 1}, "fixed at 1, but animals were recovered"),
        ({"survival": 1.5}, "between 0 and 1"),
        ({"survival": [0.5, 0.5]}, "one for each of the 3 intervals"),
        ({"recovery": 0}, "fixed at 0"),
        ({"recovery": {"shot": 1}}, "all causes but one"),
        ({"recovery": {"shoot": 1, "car": 1}}, "Did you mean 'shot'"),
        ({"method": scr.Marginal(0.02)}, "limit"),
    ],
)
def test_impossible_models(options, message):
    with pytest.raises(scr.ModelError, match=message):
        build(*CAUSES, **options)


def test_other_impossible_models(years):
    with pytest.raises(scr.ModelError, match="two or more sessions"):
        scr.jolly_seber_model(*scr.examples.survey())
    with pytest.raises(scr.ModelError, match="needs recoveries="):
        scr.jolly_seber_model(*years, recovery=0.5)
    wider = scr.Habitat.around(years[0], 400, 50)
    with pytest.raises(scr.ModelError, match="same cells"):
        scr.jolly_seber_model(years[0], [years[1]] * 3 + [wider])
    with pytest.raises(scr.ModelError, match="integral over the plane is infinite"):
        build([("b", 2, 50, 50)], detection=scr.Detection("hazardrate", kappa=1.5))
    table = years[0].table
    strangers = table.assign(individual=table["individual"] + " of " + table["session"])
    with pytest.raises(scr.ModelError, match="same name in two sessions"):
        scr.jolly_seber_model(scr.Survey(years[0].detectors, strangers, 1), years[1])


def test_terms_that_the_data_cannot_tell_apart():
    traps, habitat = scr.examples.grid(6, 100, "multi")
    truth = {"density": 60, "survival": 0.8, "recruitment": 0.3, "lambda0": 1, "sigma": 60}
    survey = scr.simulate_jolly_seber(
        traps, habitat, times=range(4), kernel="none", random_seed=1, **truth
    )
    by_session = {"survival": "~ session", "recruitment": "~ session", "kernel": "none"}
    detection = scr.Detection(lambda0="~ session")
    with pytest.warns(scr.SCRWarning, match="density in session 1, nor lambda0 in session 4"):
        scr.jolly_seber_model(survey, habitat, detection=detection, **by_session)
    with pytest.warns(scr.SCRWarning, match="sigma from dispersal"):
        scr.jolly_seber_model(survey, habitat)
    # Each of these can be estimated, and any warning is an error here.
    scr.jolly_seber_model(survey, habitat, **by_session)
    scr.jolly_seber_model(survey, habitat, detection=detection, kernel="none")
    with pytest.warns(scr.SCRWarning, match="cannot tell N in session 3"):
        build(None, survival="~ session", detection=detection)
