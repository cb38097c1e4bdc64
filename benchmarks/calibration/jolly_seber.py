"""How often the Jolly-Seber model's 95% intervals hold the truth, in small simulated surveys."""

from collections.abc import Sequence

import pymc_scr as scr
from pymc_scr.studies.table import performance

from ..harness import Run
from ..tables import percent

SHOWN = ["N[1]", "N[2]", "N[3]", "N[4]", "survival", "recruitment", "growth", "sigma", "dispersal"]


def scenario(**options: object) -> scr.JollySeberScenario:
    """Four sessions at 25 cameras, with about 40 animals alive in each."""
    return scr.JollySeberScenario(
        *scr.examples.grid(5, 100, buffer=200),
        times=[0, 1, 2, 4],
        density=60,
        survival=0.75,
        recruitment=0.3,
        dispersal=90,
        recovery=0.25,
        lambda0=0.8,
        sigma=60,
        **options,
    )


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("calibration.jolly_seber", __doc__, argv)
    sampling = {"draws": run.size(250, 10), "chains": 1, "compute_convergence_checks": False}
    jobs = {"`fit_mle`": scenario(), "`sample`": scenario(fit="sample", sampling=sampling)}
    counts = {"`fit_mle`": run.size(331, 2), "`sample`": run.size(165, 1)}  # 30 CPU minutes
    table = performance(run.replicate("coverage", jobs, counts))
    rows = [
        {"fit": row["scenario"], "parameter": row["parameter"]}
        | {"replicates": int(row["replicates"]), "failed": int(row["failed"])}
        | {"bias, %": percent(row, "relative_bias"), "coverage, %": percent(row, "coverage")}
        for row in table[table["parameter"].isin(SHOWN)].to_dict("records")
    ]
    run.store("calibration", "jolly-seber", rows)


if __name__ == "__main__":
    main()
