"""Start Dask workers on this machine, or connect to a running cluster."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pooled_bayes.errors import InputError, warn
from pooled_bayes.validation import check_integer

MOST_WORKERS = 256


@contextmanager
def dask_client(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """Yield a client of new worker processes, or of a scheduler, or None if neither is asked for.

    New workers can be reached from this machine only, and they end with the block. A scheduler
    that was already running is left running.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "`workers` starts a cluster here, and `scheduler` joins one that runs. Give only one."
        )
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None:
        check_integer("workers", workers, 1, MOST_WORKERS)
    try:
        import distributed
    except ImportError:
        raise InputError(
            f"`{'workers' if scheduler is None else 'scheduler'}` needs Dask, which is not "
            'installed. Run: pip install "pooled-bayes[dask]"'
        ) from None
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_connect(distributed, scheduler))
        else:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Without a dashboard the scheduler still serves its health, by default on 8787.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                # Dask would give each worker an even share of the memory, and pause it near that.
                memory_limit=0,
                # Errors reach the caller as exceptions. Ctrl-C would also log lost heartbeats.
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        yield client


def _connect(distributed: Any, address: str) -> Any:
    remedy = "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
    if not address.strip():
        raise InputError(f"`scheduler` is empty. {remedy}")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}. {remedy}") from None
    if not client.nthreads():
        warn(f"The scheduler at {address!r} has no workers yet. The work waits until one joins.")
    return client
