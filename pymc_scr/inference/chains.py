"""Runs Markov chains side by side, and gathers their draws for ArviZ."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    dict_to_dataset,
    find_constants,
    find_observations,
)
from pymc.progress_bar import create_simple_progress

from ..steps.flat import without_compiling

# Given whether it is tuning, takes one step, and returns the variables and its statistics.
type Advance = Callable[[bool], tuple[list[Any], dict[str, Any]]]

# Quicker steps than this are mostly Python, which threads only slow down.
_LEAST_THREADED_SECONDS = 7e-4


@dataclass(frozen=True)
class ChainSettings:
    """What every sampler is told."""

    draws: int
    tune: int | None
    chains: int
    cores: int
    progressbar: Any
    rng: np.random.Generator
    is_hierarchical: bool = False  # such a model has no useful mode to start from

    def with_tune(self, usual: int, hierarchical: int) -> Self:
        """With a sampler's own length of tuning, unless the user gave one."""
        own = hierarchical if self.is_hierarchical else usual
        return replace(self, tune=own if self.tune is None else self.tune)


class GaveUp(Exception):
    """A chain found that its sampler does not suit this posterior."""


class _Run:
    def __init__(self, advance: Advance, names: list[str], settings: ChainSettings) -> None:
        self._advance, self._names, self._draws = advance, names, settings.draws
        self.index = -(settings.tune or 0)
        self.columns: list[dict[str, Any]] = [{}, {}]  # the variables, and the statistics

    def proceed(self, stop: threading.Event, until: int) -> None:
        with np.errstate(all="ignore"):
            while self.index < min(until, self._draws) and not stop.is_set():
                values, statistics = self._advance(self.index < 0)
                if self.index >= 0:
                    self._record(self.columns[0], zip(self._names, values, strict=True))
                    self._record(self.columns[1], statistics.items())
                self.index += 1

    def _record(self, columns: dict[str, Any], items: Any) -> None:
        for name, value in items:
            if self.index == 0:
                columns[name] = np.empty((self._draws, *np.shape(value)), np.result_type(value))
            columns[name][self.index] = value


def _finish(runs: list[_Run], settings: ChainSettings) -> None:
    stop, began, first = threading.Event(), time.thread_time(), runs[0].index
    runs[0].proceed(stop, first + 10)
    is_slow = time.thread_time() - began > _LEAST_THREADED_SECONDS * (runs[0].index - first)
    bar = create_simple_progress(bool(settings.progressbar))
    with bar, ThreadPoolExecutor(settings.cores if is_slow else 1) as pool:
        task = bar.add_task("Sampling", completed=0, total=len(runs) * (settings.draws - first))
        try:
            waiting = {pool.submit(run.proceed, stop, settings.draws) for run in runs}
            while waiting:
                finished, waiting = wait(waiting, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                bar.update(task, completed=sum(run.index - first for run in runs))
        finally:
            stop.set()


def run_chains(
    model: pm.Model,
    start: Callable[[np.random.Generator], Advance],
    names: list[str],
    settings: ChainSettings,
) -> xr.DataTree:
    """Each chain has a generator of its own, so the draws do not depend on the cores."""
    began = time.time()
    with np.errstate(all="ignore"):
        runs = [_Run(start(rng), names, settings) for rng in settings.rng.spawn(settings.chains)]
    _finish(runs, settings)
    posterior, statistics = (
        {name: np.stack([run.columns[at].pop(name) for run in runs]) for name in list(columns)}
        for at, columns in enumerate(runs[0].columns)
    )
    # Only NUTS can diverge, but ArviZ's plots and users' checks look for this in any fit.
    statistics.setdefault("diverging", np.zeros((settings.chains, settings.draws), dtype=bool))
    coords, dims = coords_and_dims_for_inferencedata(model)
    shared = {"inference_library": pm, "coords": coords, "dims": dims}
    timing = {"sampling_time": time.time() - began, "tuning_steps": settings.tune}
    groups = {
        "posterior": dict_to_dataset(posterior, attrs=timing, **shared),
        "sample_stats": dict_to_dataset(statistics, **shared),
    }
    with without_compiling():
        given = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for name, data in given.items():
        if data:
            groups[name] = dict_to_dataset(data, sample_dims=[], **shared)
    return xr.DataTree.from_dict(groups)
