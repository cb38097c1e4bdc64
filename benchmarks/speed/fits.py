"""The area search's effective draws per CPU second, and how a gradient scales."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

import pymc_scr as scr

from ..harness import QUIETLY, Run
from ..measure import Stopwatch, gradient_milliseconds, in_new_process, least_ess, peak_megabytes
from ..peers.surveys import square_survey
from ..tables import markdown


def area_search(draws: int) -> dict[str, Any]:
    detection = scr.Detection(lambda0="~ 0 + county + cov1 + cov2 + cov3")
    model = scr.closed_model(
        *scr.datasets.wolverine_search(), density="~ dens", detection=detection
    )
    with Stopwatch() as watch:
        idata = scr.sample(model, draws, chains=2, random_seed=1, **QUIETLY)
    ess = least_ess(idata)
    return {"least ESS": ess, "CPU s": watch.cpu, "ESS per CPU s": ess / watch.cpu}


def gradient_cost(detectors: int) -> dict[str, Any]:
    """One animal for every hundred detectors, under the detection of Milleret et al. (2019)."""
    side = round(detectors**0.5)
    chosen = square_survey(side, 4, side**2 // 100, 0.07, 2.0)
    with Stopwatch() as watch:
        model = chosen.model()
    return {
        "detectors": side**2,
        "animals": side**2 // 100,
        "build, s": watch.cpu,
        "gradient, ms": gradient_milliseconds(model, 0.3),
        "peak MB": peak_megabytes(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("speed.fits", __doc__, argv, parts=("search", "scaling"))

    def call(function: Any, *arguments: Any) -> Any:
        row = function(*arguments) if run.quick else in_new_process(function, *arguments)
        print(row, flush=True)
        return row

    if run.wants("search"):
        area_search(20)  # fills the disk cache
        run.publish("speed", "search", markdown([call(area_search, run.size(1000, 20))]))
    if run.wants("scaling"):
        sizes = run.size((10**4, 31_623, 10**5, 316_228, 10**6), (900, 1600))
        table = pd.DataFrame([call(gradient_cost, size) for size in sizes])
        counts = {name: table[name].map("{:,}".format) for name in ("detectors", "animals")}
        run.publish("speed", "scaling", markdown(table.assign(**counts)))


if __name__ == "__main__":
    main()
