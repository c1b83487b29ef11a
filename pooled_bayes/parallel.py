"""Repeated work, such as a bootstrap or a simulation, here or on an executor."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np

from pooled_bayes._types import Seed
from pooled_bayes.errors import InputError
from pooled_bayes.progress import progress_bar
from pooled_bayes.validation import make_rng

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Tasks travel in this many batches at most, so that their data are not sent once for each.
_BATCHES = 64


def repeat(
    task: Callable[[_Item, np.random.Generator], _Result],
    items: Iterable[_Item],
    *,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    description: str = "Working",
) -> list[_Result]:
    """Run a simulation study: return ``task(item, rng)`` for each item, in order.

    Each call gets its own generator, spawned from `seed` by position, so the results are the same
    with any executor or with none. The first error cancels the work that has not begun.

    Parameters
    ----------
    task : callable
        For an executor with processes, one that pickles: a module's function or a `partial` of one.
    items : iterable
    seed : int or Generator, optional
    executor : concurrent.futures.Executor, optional
        Or a Dask Client. It is left running.
    progress : bool, optional
        False hides the bar labelled `description`. A log gets a line now and then instead.

    Examples
    --------
    >>> repeat(lambda size, rng: rng.random(size).size, [2, 5], seed=1)
    [2, 5]
    """
    check_executor(executor)
    work = list(items)
    root = np.random.SeedSequence(make_rng(seed).integers(2**63, size=2).tolist())
    jobs = list(zip(work, root.spawn(len(work)), strict=True))
    size = max(1, -(-len(jobs) // _BATCHES))
    batches = [jobs[first : first + size] for first in range(0, len(jobs), size)]
    calls = [partial(_run, task, batch) for batch in batches]
    results: dict[int, list[_Result]] = {}
    # Workers are started before the bar's thread, because forking a threaded process is unsafe.
    with running(calls, executor) as ended, progress_bar(description, len(jobs), progress) as count:
        for number, outcome in ended:
            results[number] = outcome()
            count(len(batches[number]))
    return [result for number in sorted(results) for result in results[number]]


@contextmanager
def running(
    calls: Sequence[Callable[[], _Result]], executor: Executor | None
) -> Iterator[Iterator[tuple[int, Callable[[], _Result]]]]:
    """Start `calls`, and yield an iterator over them in the order in which they end.

    It gives each one's position, and a function that returns its result or raises its error.
    Leaving the block cancels those that have not begun.
    """
    if executor is None:
        yield enumerate(calls)
        return
    if _is_dask_client(executor):
        executor = executor.get_executor(pure=False)  # type: ignore[attr-defined]
    futures: dict[Future[_Result], int] = {}
    try:
        for number, call in enumerate(calls):
            futures[executor.submit(call)] = number
        yield ((futures[future], future.result) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def check_executor(executor: object) -> None:
    """Refuse anything but an executor, a Dask client or None, before any work is done."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise InputError(
            f"`executor` must be a concurrent.futures.Executor; got {executor!r:.60}. Pass a "
            "ThreadPoolExecutor, a ProcessPoolExecutor or a Dask Client."
        )


def _is_dask_client(executor: object) -> bool:
    # Whoever holds a client has imported Dask, so it need not be imported here.
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def _run(
    task: Callable[[_Item, np.random.Generator], _Result],
    batch: list[tuple[_Item, np.random.SeedSequence]],
) -> list[_Result]:
    return [task(item, np.random.default_rng(seed)) for item, seed in batch]
