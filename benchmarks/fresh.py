"""Runs a function in a new process, so that import time and peak memory are its own."""

import multiprocessing
import os
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import psutil


def in_new_process(
    function: Callable[..., Any],
    *arguments: Any,
    timeout: float | None = None,
    environment: dict[str, str] | None = None,
) -> Any:
    """The function's result. Raises ``multiprocessing.TimeoutError`` past the timeout."""
    with (
        patch.dict(os.environ, environment or {}),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply_async(function, arguments).get(timeout)


def cpu_since_start(process: psutil.Process | None = None) -> float:
    """The CPU seconds that a process has used in all, imports included."""
    times = (process or psutil.Process()).cpu_times()
    return times.user + times.system + times.children_user + times.children_system
