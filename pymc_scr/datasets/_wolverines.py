"""Three surveys of wolverines by DNA from scats."""

import numpy as np
import pandas as pd

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..data.survey import Survey
from ..data.windows import Windows
from ..io.progress import shows_progress
from ._fetch import Source, read_objects

_COMMIT = ("cran/nimbleSCR", "8449287983781e401dc883c7fd85e08f7f576025")
NORWAY = Source(
    *_COMMIT,
    "inst/extdata/WolverineData.RData",
    "2fb56f61112de6ed5c777cf5e1f2e28a55b23243c6cd58773049423adf42b3b6",
)
SEARCH = Source(
    *_COMMIT,
    "inst/extdata/WolverinePointProcess_data.RData",
    "8844b08097fd909a26e8533d625a9248f0a9565e2e3b4d2f144a6bb439bb412f",
    trimmable=True,
)
WINTERS = Source(
    "PierreDupont/SpatialDeadRecovery",
    "9691254d9f814b52dfc1b4ec80217ee879112092",
    "WOLVERINE DATA/female_OPSC2R_data.RData",
    "ebd92928a55d867567aa3c49ab7b733a0cb0540c09e21dc693d69e8d5f020f3e",
)
_SEARCH_KM, _WINTERS_KM = 60.0, 20.0  # those files measure lengths in habitat cells


@shows_progress
def wolverine_norway() -> tuple[Survey, Habitat]:
    """Load Norway's female wolverines (Milleret et al. 2019, doi:10.5061/dryad.42m96c8).

    Returns
    -------
    survey : Survey
        196 animals at 17,266 proximity detectors, on one occasion, in km.
    habitat : Habitat
        215,796 cells of 1 km.

    Examples
    --------
    >>> survey, habitat = wolverine_norway()  # doctest: +SKIP
    """
    (data,) = read_objects(NORWAY, "my.jags.input")
    x, y = np.asarray(data["detector.xy"]).round(6).T
    animal, detector = np.nonzero(np.asarray(data["y"]))
    row, column = np.nonzero(data["habitat.mx"])
    detectors = Detectors({"detector": np.arange(len(x)) + 1, "x": x, "y": y}, kind="proximity")
    detections = {"individual": animal + 1, "detector": detector + 1}
    habitat = Habitat({"x": column + 0.5, "y": row + 0.5}, spacing=1, unit="km")
    return Survey(detectors, detections, occasions=1, unit="km"), habitat


@shows_progress
def wolverine_search() -> tuple[Survey, Habitat]:
    """Load the wolverine area search (Zhang et al. 2023, doi:10.5281/zenodo.7038425).

    Returns
    -------
    survey : Survey
        228 finds of 72 animals in 195 count windows of 20 km, with the covariates ``county``,
        ``cov1``, ``cov2`` and ``cov3``, in km.
    habitat : Habitat
        40 cells of 60 km, with the covariate ``dens``.

    Examples
    --------
    >>> survey, habitat = wolverine_search()  # doctest: +SKIP
    """
    data, constants = read_objects(SEARCH, "data1", "constants1")

    def km(lengths: np.ndarray) -> np.ndarray:
        # Rounding to millimetres makes neighbouring windows share their sides exactly.
        return (np.asarray(lengths) * _SEARCH_KM).round(6).T

    (xmin, ymin), (xmax, ymax) = km(data["detLoCoords"]), km(data["detUpCoords"])
    windows = pd.DataFrame({"xmin": xmin, "xmax": xmax, "ymin": ymin, "ymax": ymax})
    windows["county"] = [f"c{county:.0f}" for county in constants["detCounties"]]
    windows[["cov1", "cov2", "cov3"]] = data["detCovs"]

    # An animal's first row holds its number of finds; its other rows hold x, y and window.
    counts, finds = data["y"][:, 0, 0], data["y"][:, 1:, :2]
    found = np.arange(finds.shape[1]) < counts[:, None]
    x, y = km(finds[found])
    detections = {"individual": np.nonzero(found)[0] + 1, "x": x, "y": y}
    survey = Survey(Windows(windows, kind="count"), detections, occasions=1, unit="km")

    x, y = km(np.asarray(data["habLoCoords"]) + 0.5)
    return survey, Habitat({"x": x, "y": y, "dens": data["habCovs"]}, spacing=_SEARCH_KM, unit="km")


def wolverine_open() -> tuple[Survey, Habitat, pd.DataFrame]:
    """Load seven winters of female wolverines (Dupont et al. 2021, Ecosphere 12, e03571).

    Returns
    -------
    survey : Survey
        175 animals at 707 proximity detectors with trials, in km. The detectors have ``county``,
        and by session ``tracks``, ``road`` and ``snow``.
    habitat : Habitat
        499 cells of 20 km, with the covariate ``dens``.
    recoveries : DataFrame
        69 animals that were found dead, 39 of them never detected alive.

    Examples
    --------
    >>> survey, habitat, recoveries = wolverine_open()  # doctest: +SKIP
    """
    (data,) = read_objects(WINTERS, "nimData")

    def places(lengths: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip("xy", (np.asarray(lengths) * _WINTERS_KM).round(6).T, strict=True))

    table = pd.DataFrame(places(data["detector.xy"]))
    table["county"] = [f"c{county:.0f}" for county in data["detCounties"]]
    detectors = {
        str(at + 1): Detectors(
            table.assign(tracks=tracks, road=road, snow=snow), "proximity", trials=data["trials"]
        )
        for at, (tracks, road, snow) in enumerate(np.moveaxis(data["detCovs"], 0, -1))
    }
    # By animal, slot and session: a detector counted from 1, or −1; and the count there.
    animal, _, session = used = np.nonzero(data["yDets"] > 0)
    detections = {"individual": animal + 1, "session": session + 1}
    detections |= {"detector": data["yDets"][used], "count": data["y.alive"][used]}
    # A recovery stands in the session after the last one alive.
    animal, session = dead = np.nonzero(data["y.dead"] > 0)
    found = places(data["detector.dead.xy"][data["y.dead"][dead].astype(int) - 1])
    recoveries = pd.DataFrame({"individual": animal + 1, "session": session} | found)
    cells = places(data["lowerHabCoords"] + 0.5) | {"dens": np.ravel(data["denCounts"])}
    habitat = Habitat(cells, spacing=_WINTERS_KM, unit="km")
    return Survey(detectors, detections, occasions=1, unit="km"), habitat, recoveries
