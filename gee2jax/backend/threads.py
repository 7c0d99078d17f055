"""The process's shared thread pool, for work that releases the interpreter's lock."""

import contextvars
import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

S = TypeVar("S")
T = TypeVar("T")


def count_cores() -> int:
    """The number of cores on which this process may run."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


@functools.cache
def _get_pool() -> ThreadPoolExecutor:
    """Threads start on demand, so no more exist than were ever needed at one time."""
    return ThreadPoolExecutor(os.cpu_count() or 1, "gee2jax")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_get_pool.cache_clear)


def submit_task(pool: ThreadPoolExecutor, task: Callable[[], T]) -> Future[T]:
    """`pool.submit(task)`. Once the main thread has ended, the calling thread runs `task`."""
    with suppress(RuntimeError):
        return pool.submit(task)
    future: Future[T] = Future()
    future.set_result(task())
    return future


def map_parallel(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`function` of each item, in order, on every usable core. The first item's error is raised.

    The calling thread takes items too and never waits for a task that has not started, so nested
    calls cannot deadlock. Workers inherit context variables such as `np.errstate`, but not JAX's
    thread-local settings.
    """
    if len(items) < 2 or (thread_count := min(count_cores(), len(items))) < 2:
        return [function(item) for item in items]
    pending = deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}

    def process_pending() -> None:
        while not errors:
            try:
                index, item = pending.popleft()
            except IndexError:
                return
            try:
                results[index] = function(item)
            except BaseException as error:
                errors[index] = error

    futures = []
    with suppress(RuntimeError):  # the pool refuses tasks once the main thread has ended
        for _ in range(thread_count - 1):
            futures.append(_get_pool().submit(contextvars.copy_context().run, process_pending))
    process_pending()
    for future in futures:
        if not future.cancel():
            future.result()
    if errors:
        raise errors[min(errors)]
    return results
