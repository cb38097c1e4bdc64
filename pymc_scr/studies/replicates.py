"""Runs any jobs over numbered replicates, skipping those that a folder already holds."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from numbers import Integral
from typing import Any

import pandas as pd
from rich.progress import MofNCompleteColumn, Progress

from .. import __version__
from ..errors import ModelError, not_positive, raise_problems
from .digest import digest
from .executors import finished, is_dask_client
from .store import Record, open_store
from .worker import Job

MOST_REPLICATES, MOST_WORKERS = 1_000_000, 1_000


def _problems(
    counts: Mapping[str, Any], folder: Any, executor: Any, workers: Any, random_seed: Any
) -> list[str]:
    problems = [
        f"replicates must be a positive whole number, not {count!r}."
        for count in counts.values()
        if not (isinstance(count, Integral) and int(count) > 0)
    ][:1]
    if not problems and (total := sum(counts.values())) > MOST_REPLICATES:
        problems.append(f"That is {total:,} fits; the limit is {MOST_REPLICATES:,}. Split it up.")
    problems += not_positive(Integral, workers=workers)
    if isinstance(workers, Integral) and int(workers) > MOST_WORKERS:
        problems.append(f"workers is {workers:,}; the limit is {MOST_WORKERS:,}. Use an executor.")
    if not (isinstance(random_seed, Integral) and int(random_seed) >= 0):
        problems.append(f"random_seed must be a whole number from 0, not {random_seed!r}.")
    if not isinstance(folder, str | os.PathLike | None):
        problems.append(f"folder must be a path, not {folder!r}.")
    if not (isinstance(executor, Executor | None) or is_dask_client(executor)):
        problems.append(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, "
            f"not {type(executor).__name__}."
        )
    elif executor is not None and workers is not None:
        problems.append("An executor has its own workers. Give executor or workers, not both.")
    return problems


def _rows(record: Record) -> list[dict[str, Any]]:
    """A replicate's rows with its own columns beside them. A failed one still has a row."""
    own = {key: value for key, value in record.items() if key != "rows"}
    first = {key: own[key] for key in ("scenario", "replicate")}
    return [first | row | own for row in record["rows"] or [{}]]


def _settings(job: Job) -> dict[str, str]:
    named = getattr(job, "settings", {"job": job})
    return {name: digest(value) for name, value in named.items()}


def run_replicates(
    jobs: Mapping[str, Job],
    replicates: int | Mapping[str, int],
    *,
    folder: Any = None,
    executor: Any = None,
    workers: int | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
    stored_only: bool = False,
) -> pd.DataFrame:
    """Every replicate's rows, with `scenario`, `replicate`, `seconds`, `failure` and `warnings`.

    With `stored_only`, nothing is run, and replicates that the folder lacks are left out.
    """
    counts: dict[str, Any] = {
        name: replicates.get(name) if isinstance(replicates, Mapping) else replicates
        for name in jobs
    }
    raise_problems(_problems(counts, folder, executor, workers, random_seed), "study", ModelError)
    wanted = [(name, replicate) for name in jobs for replicate in range(counts[name])]
    settings = {} if folder is None else {name: _settings(job) for name, job in jobs.items()}
    with open_store(folder, settings, random_seed=int(random_seed), version=__version__) as store:
        tasks = [task for task in wanted if task not in store.records and not stored_only]
        # Scenarios advance together, so a study that is cut short is still balanced.
        tasks.sort(key=lambda task: task[1] / counts[task[0]])
        # With no thread of its own to refresh it, the bar is safe to fork under.
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        bar = Progress(*columns, disable=not (progressbar and tasks), auto_refresh=False)
        counter = bar.add_task("Replicates", total=len(wanted), completed=len(wanted) - len(tasks))
        with bar, closing(finished(jobs, tasks, int(random_seed), executor, workers)) as records:
            for done, record in enumerate(records):
                store.add(record)
                bar.update(counter, advance=1, refresh=done % (1 + len(tasks) // 200) == 0)
    kept = (store.records[task] for task in wanted if task in store.records)
    return pd.DataFrame([row for record in kept for row in _rows(record)])
