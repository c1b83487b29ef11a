"""Show that long work goes on: in a terminal, in a notebook or in a log.

A `wanted` of False keeps all of it quiet. With None, quick work shows nothing that lasts.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Seconds before the first line and between later ones.
_NOTEBOOK_SECONDS, _LOG_SECONDS = (2.0, 1.0), (5.0, 15.0)


def someone_is_watching() -> bool:
    """Whether this is a terminal or a notebook, where a line can be rewritten."""
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _in_notebook() -> bool:
    """Whether a kernel is running. A script may import ipykernel without being one."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def announce(message: str, wanted: bool | None) -> None:
    """Say what is about to take long, and why."""
    if wanted is not False:
        print(message, file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


@contextmanager
def progress_bar(
    description: str, total: int | None, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished tasks. Without a `total`, only the time is shown."""
    if wanted is False:
        yield lambda done: None
    elif someone_is_watching() and not _in_notebook():
        # Imported here because only a terminal needs it. In a notebook it would need ipywidgets.
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            row = bar.add_task(description, total=total)
            yield lambda done: bar.advance(row, done)
    else:
        if wanted and not _in_notebook():
            announce(description, wanted)
        lines = _Lines(description, total)
        lines.start()
        try:
            yield lines.advance
        finally:
            lines.finished.set()
            lines.join()


class _Lines(threading.Thread):
    """Writes by the clock, so that a step which reports nothing, such as compiling, shows too."""

    def __init__(self, description: str, total: int | None) -> None:
        super().__init__(daemon=True)
        self.description, self.total, self.done = description, total, 0
        self.finished, self._rewrites = threading.Event(), _in_notebook()

    def advance(self, done: int) -> None:
        self.done += done

    def run(self) -> None:
        start, line = time.monotonic(), ""
        first, later = _NOTEBOOK_SECONDS if self._rewrites else _LOG_SECONDS
        while not self.finished.wait(later if line else first):
            share = f" {self.done / self.total:.0%}," if self.total else ""
            line = f"{self.description}:{share} {time.monotonic() - start:.0f} s"
            if self._rewrites:
                print(f"\r{line}", end="", flush=True)
            else:
                print(line, file=sys.stderr, flush=True)
        if line and self._rewrites:
            print(f"\r{' ' * len(line)}\r", end="", flush=True)
        elif line:
            seconds = time.monotonic() - start
            print(f"{self.description}: ended after {seconds:.0f} s", file=sys.stderr, flush=True)
