"""What a worker does with one replicate."""

import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..errors import SCRWarning
from .store import Record

# A job runs one replicate and returns its rows. Its `warm_up()`, if it has one, is not timed.
type Job = Callable[[np.random.Generator], list[dict[str, Any]]]

# Warning filters, PyTensor's settings and the CPU clock all belong to a whole process.
_ONE_AT_A_TIME = threading.Lock()
_thread_pools = cache(ThreadpoolController)
# A worker unpacks each job once, so what the job caches lasts from one replicate to the next.
_unpacked = lru_cache(maxsize=64)(pickle.loads)


def cpu_seconds() -> float:
    """The CPU time of this process, its threads and its finished children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def replicate_rng(random_seed: int, replicate: int) -> np.random.Generator:
    """A replicate's random numbers, which are the same in every scenario."""
    return np.random.default_rng(np.random.SeedSequence(random_seed, spawn_key=(replicate,)))


def run_replicate(job: Job | bytes, name: str, replicate: int, random_seed: int) -> Record:
    """Run a job, or a pickled one. An error in it is a result like any other."""
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1):
        run = _unpacked(job) if isinstance(job, bytes) else job
        if hasattr(run, "warm_up"):
            # An error here will come again in the replicate, which records it.
            with warnings.catch_warnings(action="ignore"), suppress(Exception):
                run.warm_up()
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.simplefilter("always", SCRWarning)
            rows: list[dict[str, Any]] = []
            began, failure = cpu_seconds(), ""
            try:
                rows = run(replicate_rng(random_seed, replicate))
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
            seconds = cpu_seconds() - began
    return {
        "scenario": name,
        "replicate": replicate,
        "seconds": seconds,
        "failure": failure,
        "warnings": " ".join(str(each.message) for each in caught),
        "rows": rows,
    }
