"""The cost of the bears' report, and fit_mle's errors of abundance beside the posterior's.

python -m benchmarks.speed.report
"""

import os
import time
import warnings
from tempfile import TemporaryDirectory

import pandas as pd
import pymc as pm
import shapely

import pymc_scr as scr
from benchmarks.harness import field_data
from benchmarks.speed.jobs import QUIETLY, bears, bears_by_sex

HALVES = {
    "west": shapely.box(240_000, 3_930_000, 258_000, 3_960_000),
    "east": shapely.box(258_000, 3_930_000, 280_000, 3_960_000),
}


def measure(model: pm.Model) -> dict[str, float]:
    idata, found = scr.sample(model, 500, chains=2, random_seed=1, **QUIETLY), {}
    with TemporaryDirectory() as folder:
        began = time.process_time()
        path = scr.report(idata, model, f"{folder}/report.html", regions=HALVES, progressbar=False)
        found |= {"CPU s": time.process_time() - began, "MB": path.stat().st_size / 1e6}
    for name, fit in {"posterior": idata, "fit_mle": scr.fit_mle(model)}.items():
        counts = scr.abundance(fit, model, HALVES, progressbar=False)
        found[f"sd of N in the west, {name}"] = float(counts["N"].sel(region="west").std())
    return found


if __name__ == "__main__":
    os.environ["PYMC_SCR_FIELD_DATA"] = str(field_data())
    warnings.simplefilter("ignore", scr.SCRWarning)
    models = {"half-normal": bears, "exponential, by sex, with a response": bears_by_sex}
    print(pd.DataFrame({name: measure(build()) for name, build in models.items()}).round(2))
