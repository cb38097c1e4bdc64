"""Sends replicates to this process, to local ones, to any executor or to a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from itertools import islice
from queue import SimpleQueue
from typing import Any

import cloudpickle

from ..errors import ModelError
from .store import Record
from .worker import Job, run_replicate

# Enough to keep a large cluster busy, without handing it a million tasks at once.
_IN_FLIGHT = 2000


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever after the study is killed."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _as_finished(executor: Executor, calls: Iterable[tuple[Any, ...]]) -> Generator[Record]:
    waiting = iter(calls)
    running: set[Future[Record]] = set()
    done: SimpleQueue[Future[Record]] = SimpleQueue()
    try:
        while True:
            # A few at a time, so that no result waits for a long queue to be handed over.
            for arguments in (batch := list(islice(waiting, min(8, _IN_FLIGHT - len(running))))):
                running.add(future := executor.submit(run_replicate, *arguments))
                future.add_done_callback(done.put)
            if not running:
                return
            for _ in range(max(done.qsize(), not batch)):
                running.remove(future := done.get())
                yield future.result()
    finally:
        for future in running:
            future.cancel()


def finished(
    jobs: Mapping[str, Job],
    tasks: Sequence[tuple[str, int]],
    random_seed: int,
    executor: Any,
    workers: int | None,
) -> Generator[Record]:
    """The record of each (scenario, replicate), in the order in which they finish."""
    workers = min(workers or _usable_cores(), len(tasks))
    if not tasks or (executor is None and workers == 1):
        for name, replicate in tasks:
            yield run_replicate(jobs[name], name, replicate, random_seed)
        return
    packed = {name: cloudpickle.dumps(job) for name, job in jobs.items()}
    if is_dask_client(executor):
        # Each job crosses the network once, and its replicates refer to it.
        packed = {name: executor.submit(bytes, job, pure=False) for name, job in packed.items()}
        executor = executor.get_executor(pure=False)
    calls = ((packed[name], name, replicate, random_seed) for name, replicate in tasks)
    pool = executor or ProcessPoolExecutor(workers, initializer=_end_with_parent)
    is_complete = False
    try:
        yield from _as_finished(pool, calls)
        is_complete = True
    except BrokenExecutor as error:
        raise ModelError(
            "A worker process died. In a script, start the study under "
            "`if __name__ == '__main__':`; if memory ran out, use fewer workers. With folder=, "
            "finished replicates are kept and a rerun resumes."
        ) from error
    finally:
        if executor is None:
            pool.shutdown(wait=is_complete, cancel_futures=True)
