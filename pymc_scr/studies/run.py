"""Simulation studies."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import ModelError, raise_problems, some, unknown_names, warn
from .replicates import run_replicates
from .scenario import Scenario
from .table import StudyTable, performance


def _named(scenarios: Any) -> dict[str, Scenario]:
    listed = [scenarios] if isinstance(scenarios, Scenario) else scenarios
    given = dict(enumerate(listed, 1)) if isinstance(listed, Sequence) else listed
    is_valid = isinstance(given, Mapping) and all(isinstance(s, Scenario) for s in given.values())
    if not is_valid or not given:
        raise ModelError("scenarios must be a scr.Scenario, or a list or dict of at least one.")
    named = {str(name): scenario for name, scenario in given.items()}
    if len(named) < len(given):
        raise ModelError("Two scenarios have names that are the same as text. Rename one.")
    return named


def study(
    scenarios: Scenario | Sequence[Scenario] | Mapping[Any, Scenario],
    replicates: int | Mapping[Any, int] = 100,
    *,
    folder: Any = None,
    executor: Any = None,
    workers: int | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> StudyTable:
    """Simulate and refit each scenario many times, and tabulate how the estimates perform.

    Parameters
    ----------
    scenarios : Scenario, or a list or dict of them
        A dict's keys name them. A list is numbered from 1.
    replicates : int, or a dict by scenario
        The limit is 1,000,000 fits in all.
    folder : path, optional
        Keeps each result as it finishes. A rerun resumes, and may add replicates or scenarios.
        A folder from other settings is refused.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It is left running. The default is a pool of local processes.
    workers : int, optional
        The size of that pool; by default, the number of cores. With 1, no process is started.
    random_seed : int
        A replicate's random numbers depend on this and on its number alone. So results are the
        same on any executor, and scenarios with the same truth are fitted to the same surveys.
    progressbar : bool

    Returns
    -------
    pandas.DataFrame
        A row for each `scenario` and `parameter`, with the `truth` and the `mean` estimate;
        `bias`, `relative_bias`, `rmse`, `cv` (the estimates' spread), `reported_cv` (the mean of
        se / estimate), `coverage` of 95% intervals and CPU `seconds` a replicate, each with its
        Monte Carlo error as `<name>_mcse`; and the counts `replicates`, `failed` and `warned`,
        with the `reasons` for failures. Its `.fits` has each replicate's rows, and
        `.survey(scenario, replicate)` gives its data.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> traps, habitat = scr.examples.grid(6, 100, "proximity")
    >>> short = scr.Scenario(traps, habitat, density=60, p0=0.3, sigma=60, occasions=3)
    >>> scenarios = {"short": short, "long": short.replace(occasions=10)}
    >>> table = scr.study(scenarios, replicates=10, workers=1, progressbar=False)
    >>> table.query("parameter == 'D'")[["scenario", "truth", "replicates", "failed"]]
      scenario  truth  replicates  failed
    1    short   60.0          10       0
    5     long   60.0          10       0
    """
    named = _named(scenarios)
    if isinstance(replicates, Mapping):
        replicates = {str(name): count for name, count in replicates.items()}
        raise_problems(unknown_names("scenario", replicates, named), "replicates", ModelError)
    fits = run_replicates(
        named,
        replicates,
        folder=folder,
        executor=executor,
        workers=workers,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    table = StudyTable(performance(fits))
    table.fits, table.scenarios, table.random_seed = fits, named, random_seed
    for name, scenario in named.items():
        own = table[table["scenario"] == name]
        if (own["failed"] == own["replicates"]).all():
            warn(f"Every fit of scenario {name!r} failed: {own['reasons'].iloc[0]}")
        elif unused := scenario.settings["truth"].keys() - set(own["parameter"]):
            warn(
                f"Scenario {name!r} has a truth for {some(sorted(unused))}, which its fits do not "
                f"report. They report {some(own['parameter'])}."
            )
    return table
