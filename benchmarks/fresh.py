"""Runs a function in a new process, so that import time and peak memory are its own."""

import multiprocessing
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import psutil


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
