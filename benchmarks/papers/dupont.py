"""The Jolly-Seber model on field data: Dupont et al.'s wolverines, and openCR's ovenbirds."""

from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

import pymc_scr as scr


def wolverine_model(
    survey: scr.Survey,
    habitat: scr.Habitat,
    recoveries: pd.DataFrame,
    by_session: bool = False,
    **options: Any,
) -> pm.Model:
    """With `by_session`, the paper's 47 parameters; otherwise 14."""
    rate, county = ("~ session", "county:session") if by_session else ("~ 1", "county")
    return scr.jolly_seber_model(
        survey,
        habitat,
        density="~ dens",
        settlement="density",
        detection=scr.Detection(p0=f"~ 0 + {county} + tracks + road + snow + caught_last_session"),
        survival=rate,
        recruitment=rate,
        recoveries=recoveries,
        recovery=rate,
        **options,
    )


def ovenbird_model(folder: Path, kernel: str) -> pm.Model:
    """On the cell centres, as openCR has it."""
    occasions = pd.read_csv(folder / "sessions.csv").set_index("session")["occasions"].to_dict()
    nets = scr.Detectors(folder / "detectors.csv", "multi")
    survey = scr.Survey(nets, folder / "detections.csv", occasions)
    habitat = scr.Habitat(folder / "habitat.csv")
    return scr.jolly_seber_model(
        survey, habitat, kernel=kernel, method=scr.Marginal(habitat.spacing)
    )
