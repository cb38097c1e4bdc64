"""secr's examples: the estimates and their CPU time, then many sessions and daily occasions."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_scr as scr

from ..harness import QUIETLY, Run, field_data, grid
from ..measure import Stopwatch, gradient_milliseconds, least_ess
from ..tables import MISSING, figures, markdown
from .secr_rows import ROWS, read_example, relative_error

BY_NAME = {row.name: row for row in ROWS}
type Rows = list[dict[str, Any]]


@cache
def warm_up() -> None:
    """Load the compiled kernels and the samplers, which a process does once."""
    traps = scr.Detectors(grid(4, 100), "multi")
    habitat = scr.Habitat.around(traps, buffer=250, spacing=50)
    survey = scr.simulate(traps, habitat, density=50, p0=0.3, sigma=60, occasions=5, random_seed=0)
    for function in "exponential", "halfnormal":
        model = scr.closed_model(survey, habitat, detection=scr.Detection(function, p0="~ 1"))
        scr.fit_mle(model)
    scr.sample(model, 20, chains=1, **QUIETLY)


def estimates(folder: Path, name: str, rng: np.random.Generator) -> Rows:
    row = BY_NAME[name]
    survey, habitat = read_example(folder, row.data)
    warm_up()
    with Stopwatch() as watch:
        found = scr.fit_mle(row.model(survey, habitat, scr.Marginal(spacing=habitat.spacing)))
    errors = [relative_error(key, found.estimate[key], v) for key, v in row.estimates.items()]
    se_errors = [abs(found.se[key] / value - 1) for key, value in row.errors.items()]
    key, value = next(iter(row.estimates.items()))
    by_default = scr.fit_mle(row.model(survey, habitat, "marginal")).estimate[key]
    return [
        {
            "cpu": watch.cpu,
            "error": max(errors),
            "se_error": max(se_errors, default=np.nan),
            "default_error": relative_error(key, by_default, value),
        }
    ]


def posterior(folder: Path, name: str, wanted: int, rng: np.random.Generator) -> Rows:
    """Build and sample, with twice the draws each time, until every ESS is enough."""
    row, draws = BY_NAME[name], wanted // 2
    survey, habitat = read_example(folder, row.data)
    warm_up()
    while True:
        with Stopwatch() as watch:
            model = row.model(survey, habitat, "marginal")
            idata = scr.sample(model, draws, chains=2, cores=1, random_seed=rng, progressbar=False)
        if (ess := least_ess(idata)) >= wanted or draws > 16 * wanted:
            return [{"cpu": watch.cpu, "draws": 2 * draws, "ess": ess}]
        draws *= 2


def long_survey(
    sessions: int, occasions: int, kind: str, rng: np.random.Generator
) -> tuple[scr.Survey, scr.Habitat]:
    """100 traps, each idle on a tenth of the occasions, with the same total effort always."""
    effort = (rng.random((100, occasions)) < 0.9).astype(float)
    traps = scr.Detectors(grid(10, 100), kind, effort=effort)
    habitat = scr.Habitat.around(traps, buffer=500, spacing=25)
    # The same number of animals is shared among the sessions.
    truth = {"density": 400 / sessions, "lambda0": 1.5 / occasions, "sigma": 60}
    tables = [
        scr.simulate(traps, habitat, **truth, random_seed=rng).table.assign(session=session)
        for session in range(sessions)
    ]
    plan = pd.MultiIndex.from_product([range(sessions), range(1, occasions + 1)])
    plan = plan.to_frame(index=False, name=["session", "occasion"])
    plan["season"] = np.where((plan.session + 2 * plan.occasion // (occasions + 1)) % 2, "a", "b")
    return scr.Survey(traps, pd.concat(tables), occasions=plan), habitat


def scaling(sessions: int, occasions: int, kind: str, rng: np.random.Generator) -> Rows:
    survey, habitat = long_survey(sessions, occasions, kind, rng)
    warm_up()
    with Stopwatch() as whole:
        model = scr.closed_model(survey, habitat, detection=scr.Detection(sigma="~ season"))
        scr.fit_mle(model)
    return [
        {
            "sessions": sessions,
            "occasions": occasions,
            "traps": kind,
            "build and fit, s": whole.cpu,
            "one gradient, ms": gradient_milliseconds(model, 0.2),
        }
    ]


def in_per_cent(error: float) -> str:
    return MISSING if np.isnan(error) else f"{100 * error:.3f}"


def results(run: Run, part: str, jobs: dict[str, Any]) -> pd.DataFrame:
    return run.measure(part, jobs).set_index("scenario")


def main(argv: Sequence[str] | None = None) -> None:
    run = Run.parse("peers.secr", __doc__, argv, ["estimates", "scaling"])
    data, names = field_data(), run.size(list(BY_NAME), list(BY_NAME)[:1])
    if data is None:
        print("secr's examples are left out, as the field data were not found.")
    if data and run.wants("estimates"):
        jobs = {name: partial(posterior, data / "secr", name, run.size(1000, 50)) for name in names}
        sampled = results(run, "posteriors", jobs)["cpu"]
        jobs = {name: partial(estimates, data / "secr", name) for name in names}
        rows = [
            {
                "model": name,
                "estimates, %": in_per_cent(row.error),
                "se, %": in_per_cent(row.se_error),
                "density with default nodes, %": in_per_cent(row.default_error),
                "secr, s": f"{BY_NAME[name].secr_seconds:g}",
                "`fit_mle`, s": figures(row.cpu, 2),
                "`sample`, s": figures(sampled[name], 2),
            }
            for name, row in results(run, "estimates", jobs).iterrows()
        ]
        run.publish("reference-values", "estimates", markdown(rows))
    if run.wants("scaling"):
        many, days = run.size((100, 365), (3, 8))
        sizes = (1, 6), (many, 6), (1, days)
        cases = [(*size, kind) for kind in ("proximity", "multi") for size in sizes]
        cases = run.size(cases, cases[1:2])
        table = results(run, "scaling", {str(case): partial(scaling, *case) for case in cases})
        table = table.drop(columns=["replicate", "seconds", "failure", "warnings"])
        run.publish("speed", "sessions", markdown(table))


if __name__ == "__main__":
    main()
