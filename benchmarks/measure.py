"""CPU time, memory and sampling efficiency, in this process or a new one."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, Self

import psutil
import pymc as pm
import xarray as xr

import pymc_scr as scr
from pymc_scr.models.frame import frame_of
from pymc_scr.models.likelihood import Likelihood
from pymc_scr.studies.worker import cpu_seconds


class Stopwatch:
    """Times a ``with`` block: `cpu` counts threads and finished children, and `wall` the wait."""

    cpu: float
    wall: float

    def __enter__(self) -> Self:
        self._began = cpu_seconds(), time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.cpu, self.wall = cpu_seconds() - self._began[0], time.perf_counter() - self._began[1]


def milliseconds(function: Callable[[], Any], seconds: float) -> float:
    """The mean CPU time of a call, over as many as fit in about so many seconds."""
    function()
    calls, began = 0, time.process_time()
    while (spent := time.process_time() - began) < seconds or not calls:
        function()
        calls += 1
    return 1000 * spent / calls


def gradient_milliseconds(model: pm.Model, seconds: float) -> float:
    """The CPU time of the marginal likelihood and its gradient, near their peak."""
    likelihood = Likelihood(frame_of(model).population)
    return milliseconds(partial(likelihood, likelihood.pilot().position), seconds)


def peak_megabytes() -> float:
    """The most memory that this process, or any one finished child, has ever held."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(each).ru_maxrss for each in whose)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def least_ess(idata: xr.DataTree, var_names: Sequence[str] | None = None) -> float:
    """The smallest bulk or tail ESS among the top-level parameters."""
    return float(scr.summary(idata, var_names)[["ess_bulk", "ess_tail"]].min(axis=None))


def _reply(pipe: Connection, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    pipe.send(function(*arguments))


def in_new_process(
    function: Callable[..., Any], *arguments: Any, timeout: float | None = None
) -> Any:
    """The function's result. Past the timeout the process is killed, with a TimeoutError."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_reply, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        if not ours.poll(timeout):
            raise TimeoutError
        return ours.recv()
    finally:
        process.kill()
        process.join()


def cpu_since_start(process: psutil.Process | None = None) -> float:
    """The CPU seconds that a process has used in all, imports included."""
    times = (process or psutil.Process()).cpu_times()
    return times.user + times.system + times.children_user + times.children_system
