"""Candidate camera sites for snow leopards in the Tost Mountains."""

from typing import NamedTuple

import pandas as pd

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..io.progress import shows_progress
from ._fetch import Source, read_objects

TOST = Source(
    "iandurbach/optimal-secr-design",
    "4e9e95e74e5a61a41c741a9eb94d30ef6f453181",
    "data/TostExample.RData",
    "e10e93039b3d2015cc94307d094d4d0784645c19562fcc46de6f2816a27fbcfd",
)
_MISSING = -100


class Tost(NamedTuple):
    """A survey design problem, in metres.

    Attributes
    ----------
    candidates : Detectors
        588 sites for count detectors, with their standardised ``ruggedness``.
    region : Habitat
        The 588 cells of 2 km that those sites are the centres of, with ``ruggedness``.
    habitat : Habitat
        The region and a buffer: 1,453 cells. ``ruggedness`` is missing in the buffer.
    """

    candidates: Detectors
    region: Habitat
    habitat: Habitat


@shows_progress
def tost() -> Tost:
    """Load the snow leopard survey design problem of Durbach et al. (2021).

    Examples
    --------
    >>> candidates, region, habitat = tost()  # doctest: +SKIP
    """
    sites, region, buffered = map(_tidy, read_objects(TOST, "alltraps_df", "mask_df", "bigmask_df"))
    return Tost(
        Detectors(sites, kind="count"), Habitat(region, unit="m"), Habitat(buffered, unit="m")
    )


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    ruggedness = table["stdGC"].where(table["stdGC"] != _MISSING)
    return pd.DataFrame({"x": table["x"], "y": table["y"], "ruggedness": ruggedness})
