"""CPU time, memory and sampling efficiency."""

import resource
import sys
import time
from collections.abc import Sequence
from typing import Self

import xarray as xr

import pymc_scr as scr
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


def peak_megabytes() -> float:
    """The most memory that this process, or any one finished child, has ever held."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    peak = max(resource.getrusage(each).ru_maxrss for each in whose)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def least_ess(idata: xr.DataTree, var_names: Sequence[str] | None = None) -> float:
    """The smallest bulk ESS among the top-level parameters."""
    return float(scr.summary(idata, var_names)["ess_bulk"].min())
