"""Field voles in live traps over four sessions."""

import re

import numpy as np
import pandas as pd

from ..data.detectors import Detectors
from ..data.survey import Survey
from ..io.progress import shows_progress
from ._fetch import Source, fetch

VOLES = Source(
    "cran/openCR",
    "0fefa235deddfd3bdde9e8c7b1c3fbd5f018090d",
    "inst/extdata/ErgonAndGardner2013.rdat",
    "bd1c8006eaff1a094da61040784040fa39cac0ff3897bdfedb3c1c97d9ffb51c",
)


@shows_progress
def voles() -> Survey:
    """Load the field voles of Ergon and Gardner (2014, doi:10.5061/dryad.r17n5).

    Returns
    -------
    Survey
        158 animals, with ``sex``, in 192 multi-catch traps, in metres. There are 4 sessions of 3
        to 5 occasions, with ``months`` since the first and ``time_of_day``. ``removed`` marks a
        death in the trap.

    Examples
    --------
    >>> survey = voles()  # doctest: +SKIP
    """
    text = fetch(VOLES).read_text(encoding="ascii")
    names = np.array(list(dict.fromkeys(re.findall(r'"([a-z]+\d+)"', text))))
    months = np.concatenate([[0], np.cumsum(_numbers(text, "dt"))])
    time_of_day = _numbers(text, "tod").reshape(len(months), -1, order="F")
    session, occasion = np.nonzero(np.isfinite(time_of_day))
    occasions = {
        "session": session + 1,
        "occasion": occasion + 1,
        "months": months[session],
        "time_of_day": np.where(time_of_day[session, occasion] == 1, "evening", "morning"),
    }

    # H is animals × occasions × sessions, and holds the trap plus one, or 1 for "not caught".
    traps = _numbers(text, "H").reshape(len(names), -1, len(months), order="F").swapaxes(1, 2) - 1
    animal, session, occasion = np.nonzero(traps > 0)
    captures = pd.DataFrame(
        {
            "individual": names[animal],
            "session": session + 1,
            "occasion": occasion + 1,
            "detector": traps[animal, session, occasion].astype(int),
            "sex": np.where(_numbers(text, "gr")[animal] == 1, "female", "male"),
        }
    )
    # A history stops at occasion J of session K. Before the study's end, that is a death.
    last_session = _numbers(text, "K").astype(int)[animal] - 1
    last_occasion = _numbers(text, "J").reshape(len(names), -1, order="F")[animal, last_session] - 1
    early = (session < len(months) - 1) | (occasion < np.isfinite(time_of_day[-1]).sum() - 1)
    captures["removed"] = (session == last_session) & (occasion == last_occasion) & early

    x, y = _numbers(text, "X").reshape(2, -1)
    return Survey(Detectors({"x": x, "y": y}, kind="multi"), captures, occasions=occasions)


def _numbers(text: str, name: str) -> np.ndarray:
    """Read one vector from R source text. The hash fixes the file, so no full parser is needed."""
    (body,) = re.findall(rf"\b{name}\s*=\s*(?:structure\()?c\(([^)]*)\)", text)
    return np.array(body.replace("NA", "nan").replace("L", "").split(","), dtype=float)
