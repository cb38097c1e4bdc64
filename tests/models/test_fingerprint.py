import numpy as np
import pandas as pd

import pymc_scr as scr
from pymc_scr.models.frame import frame_of

TRAPS = pd.DataFrame({"x": [0, 100, 0, 100], "y": [0, 0, 100, 100], "height": [1.0, 2.0, 4.0, 8.0]})
RECORDS = pd.DataFrame(
    {
        "individual": ["a", "a", "b", "b", "c"],
        "detector": [1, 2, 3, 3, 4],
        "occasion": [1, 2, 1, 3, 2],
        "sex": ["F", "F", "M", "M", None],
    }
)


def fingerprint(traps=TRAPS, records=RECORDS, buffer=200, effort=1, **given):
    survey = scr.Survey(scr.Detectors(traps, effort=effort), records, occasions=3)
    options = {key: given.pop(key) for key in ("density", "method") if key in given}
    detection = scr.Detection(**{"p0": "~ height", "sigma": "~ sex"} | given)
    habitat = scr.Habitat.around(survey, buffer=buffer, spacing=50)
    model = scr.closed_model(survey, habitat, detection=detection, **options)
    return frame_of(model).fingerprint


def test_the_fingerprint_is_pinned():
    """Stored fits hold it. If it must change, so must the format version."""
    assert fingerprint() == "9c777d548a866e70"


def test_the_same_model_has_the_same_fingerprint():
    assert fingerprint(records=RECORDS[::-1]) == fingerprint(p0="1+height") == fingerprint()
    assert fingerprint(method=scr.Marginal(50)) == fingerprint(method=scr.Marginal(np.float64(50)))


def test_other_data_or_another_model_has_another():
    changes = [
        {},
        {"records": RECORDS[:4]},
        {"records": RECORDS.assign(occasion=[1, 3, 1, 3, 2])},
        {"records": RECORDS.assign(sex=["F", "F", "M", "M", "M"])},
        {"traps": TRAPS.assign(x=TRAPS.x + 0.01)},
        {"traps": TRAPS.assign(height=TRAPS.height + 1)},
        {"effort": 2},
        {"buffer": 250},
        {"function": "exponential"},
        {"density": "~ x"},
        {"p0": "~ log(height)"},
        {"p0": "~ offset(height)"},
        {"p0": "~ offset(log(height))"},
        {"p0": "~ height + (1|detector)"},
        {"p0": 0.2},
        {"p0": 0.3},
        {"method": "scdl"},
        {"method": scr.Augmentation(size=50)},
        {"method": scr.Augmentation(size=60)},
    ]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
