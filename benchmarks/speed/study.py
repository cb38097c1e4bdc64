"""How long 1,000 simulated fits of the published 60-camera design for Tost take."""

from collections.abc import Sequence

import pandas as pd

import pymc_scr as scr

from ..harness import Run, field_data
from ..measure import Stopwatch
from ..tables import markdown


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("speed.study", __doc__, argv)
    if (data := field_data()) is None:
        raise SystemExit("This needs the Tost tables. Set PYMC_SCR_FIELD_DATA to their folder.")
    sites = pd.read_csv(data / "tost" / "published_designs.csv").query("design == 60")
    cameras = scr.Detectors(sites[["x", "y"]], kind="count")
    habitat = scr.Habitat(data / "tost" / "habitat_buffered.csv")
    with Stopwatch() as watch:
        scenario = scr.Scenario(cameras, habitat, density=0.02, lambda0=1, sigma=3000)
        replicates = run.replicates or run.size(1000, 3)
        table = scr.study(scenario, replicates, workers=run.workers, progressbar=False)
    row = {"fits": f"{replicates:,}", "failed": table["failed"].iloc[0], "CPU seconds": watch.cpu}
    run.publish("speed", "study", markdown([row]))


if __name__ == "__main__":
    main()
