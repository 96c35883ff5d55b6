"""The threads among which a batch's rows are shared."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache

THREADS = "DRCBF_GYM_THREADS"


def in_threads(work: Callable[[], None], most: int) -> None:
    """Run `work` in this thread and in others at once. Each run takes rows until none is left."""
    helpers: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # the pool takes no work once the main thread has ended
            for _ in range(min(most, _thread_count()) - 1):
                helpers.append(_pool(os.getpid()).submit(work))
        work()
    finally:
        _wait_for([each for each in helpers if not each.cancel()])


def _wait_for(helpers: list[Future[None]]) -> None:
    """Even through Ctrl-C, since a helper that ran on could race the next call for a plan."""
    interruption = None
    while not all(each.done() for each in helpers):
        try:
            wait(helpers)
        except BaseException as error:
            interruption = error
    if interruption:
        raise interruption
    for helper in helpers:
        helper.result()


def _thread_count() -> int:
    if (given := os.environ.get(THREADS)) is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    if not (given.isdecimal() and int(given) > 0):
        raise ValueError(f"{THREADS} must be a positive whole number, not {given!r}.")
    return int(given)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(thread_name_prefix="drcbf-gym")
