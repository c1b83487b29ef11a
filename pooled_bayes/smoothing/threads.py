"""Threads for large samples. They end with the call, so a later fork finds none."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SMALLEST_SAMPLE = 50_000
# Each thread has work arrays as long as the sample.
_MOST_THREADS = 4


def thread_count(sample_size: int) -> int:
    """How many threads a sample of this size is worth. OMP_NUM_THREADS, if set, is the limit."""
    if sample_size < _SMALLEST_SAMPLE:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, _MOST_THREADS, int(asked) if asked.isdigit() else _MOST_THREADS))


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], sample_size: int
) -> list[_Result]:
    """Apply `function` to each item, keeping their order."""
    threads = thread_count(sample_size)
    if threads == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
