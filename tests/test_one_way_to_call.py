"""One keyword for one idea, and progress from whatever takes long."""

import inspect
import threading

import numpy as np
import pytest

import pymc_scr as scr
from pymc_scr.io import progress
from tests.release import programs

TRAPS, HABITAT = scr.examples.grid(5, 100, "proximity")
RATES = {"times": [0, 1], "survival": 0.7, "recruitment": 0.3, "dispersal": 20}
VALUES = {"p0": 0.3, "sigma": 40, "kappa": 1.5}
DETECTION, KEYWORDS = scr.Detection("power", **VALUES), {"function": "power", **VALUES}


@pytest.mark.parametrize(
    "call",
    [
        lambda **k: scr.simulate(TRAPS, HABITAT, random_seed=1, **k).table.to_dict(),
        lambda **k: scr.simulate_open(
            TRAPS, HABITAT, times=[0, 1], survival=0.7, dispersal=20, random_seed=1, **k
        ).table.to_dict(),
        lambda **k: scr.simulate_jolly_seber(
            TRAPS, HABITAT, random_seed=1, **RATES, **k
        ).table.to_dict(),
        lambda **k: (
            scr.JollySeberScenario(TRAPS, HABITAT, **RATES, **k).simulate(1).table.to_dict()
        ),
        lambda **k: scr.design.expected_counts(TRAPS, HABITAT, **k),
        lambda density, **k: scr.suggest_buffer(TRAPS, **k),
        lambda **k: repr(scr.Scenario(TRAPS, HABITAT, **k)),
    ],
)
def test_a_detection_stands_for_its_keywords(call):
    usual = {"density": 80, "occasions": 3}
    assert call(detection=DETECTION, **usual) == call(**KEYWORDS, **usual)


def test_keywords_fill_a_detection_in_but_never_overrule_it():
    def counts(detection=None, **values):
        return scr.design.expected_counts(TRAPS, HABITAT, density=80, detection=detection, **values)

    assert counts(scr.Detection("power"), **VALUES) == counts(DETECTION)
    for wrong, text in ({"sigma": 9}, "has sigma already"), ({"function": "exponential"}, "names"):
        with pytest.raises(scr.ModelError, match=text):
            counts(DETECTION, **wrong)
    with pytest.raises(scr.ModelError, match="Give sigma a value"):
        counts(scr.Detection(p0=0.3))
    with pytest.raises(scr.ModelError, match="sigma must be true values"):
        scr.simulate(TRAPS, HABITAT, density=9, detection=scr.Detection(p0=0.3, sigma="~ x"))
    scenario = scr.Scenario(TRAPS, HABITAT, density=80, detection=DETECTION, occasions=3)
    assert "sigma=50, lambda0=1," in repr(
        scenario.replace(detection=scr.Detection(lambda0=1, sigma=50))
    )


def test_parameters_is_the_keyword_everywhere_and_a_trend_names_its_sessions():
    for name in scr.__all__:
        if inspect.isfunction(function := getattr(scr, name)):
            taken = inspect.signature(function).parameters
            assert "parameters" in taken or not {"parameter", "var_names"} & set(taken), name
    rows = programs.survey("sessions").table.assign(session=lambda t: "200" + t["session"])
    survey = scr.Survey(programs.LAYOUTS["sessions"](), rows, occasions=4)
    model = scr.closed_model(survey, programs.habitat(), density="~ trend")
    fit = scr.fit_mle(model), model
    new, old = (scr.plot_effect(*fit, "trend", **{key: "D"}) for key in ("parameters", "parameter"))
    assert np.array_equal(new.lines[0].get_ydata(), old.lines[0].get_ydata())
    assert [label.get_text() for label in new.get_xticklabels()] == ["2001", "2002", "2003"]
    with pytest.raises(scr.ModelError, match="names for one thing"):
        scr.plot_effect(*fit, "trend", "D", parameters="D")


def test_long_work_shows_progress_unless_told_not_to(monkeypatch, capsys):
    drawn, line = threading.Event(), progress._Display._line

    @progress.shows_progress
    def slow(patience):
        for _ in progress.counted([0], 4, "draws"):
            monkeypatch.setattr(progress._Display, "_line", lambda x: (line(x), drawn.set())[0])
            drawn.wait(patience)

    slow(0.05)
    monkeypatch.setattr(progress, "DELAY", 0.05)
    slow(0.2, progressbar=False)
    assert capsys.readouterr().err == ""
    slow(30)
    assert "0 of 4 draws" in capsys.readouterr().err
