"""Collect the package's warnings in each thread apart, which `catch_warnings` alone cannot do."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from pooled_bayes.errors import PooledBayesWarning

_lock = threading.Lock()
_diversion = ExitStack()
_notes: dict[int, list[str]] = {}


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that takes this thread's warnings in place of the screen. It does not nest."""
    notes: list[str] = []
    # Warning filters belong to the process: the first thread in sets them, the last one out resets.
    with _lock:
        if not _notes:
            _diversion.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", PooledBayesWarning)
            warnings.showwarning = partial(_divert, warnings.showwarning)
        _notes[threading.get_ident()] = notes
    try:
        yield notes
    finally:
        with _lock:
            del _notes[threading.get_ident()]
            if not _notes:
                _diversion.close()


def _divert(usual: Callable[..., None], message: object, *args: Any, **kwargs: Any) -> None:
    notes = _notes.get(threading.get_ident())
    if notes is None or not isinstance(message, PooledBayesWarning):
        usual(message, *args, **kwargs)
    elif str(message) not in notes:
        notes.append(str(message))
