"""Put a run's files into their folder together, so that it never holds parts of two runs."""

import os
import secrets
import shutil
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

# Moving the files takes milliseconds, so a lock that is older was left by a run that was killed.
_LOCK_SECONDS = 10


class Staging:
    """A hidden folder on the same disk as `folder`, made when the first file is written."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._tag = folder, f"unfinished-{secrets.token_hex(4)}"
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        self._hidden = nearest / f".{self._tag}"

    def path(self, name: str) -> Path:
        self._hidden.mkdir(exist_ok=True)
        return self._hidden / name

    def holds(self, name: str) -> bool:
        return (self._hidden / name).exists()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """A block in which no other run publishes to the folder, and which Ctrl-C lets finish."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = self.folder / ".publishing"
        while not _acquire(lock):
            time.sleep(0.02)
        with _uninterrupted():
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.rmdir()

    def publish(self, names: Sequence[str]) -> None:
        """Move these files into the folder. All earlier ones leave first, in case of a kill."""
        targets = {name: Path(os.path.realpath(self.folder / name)) for name in names}
        for name, target in targets.items():
            if target.exists():
                with suppress(OSError):  # a file system without permissions
                    shutil.copymode(target, self.path(name))
                shutil.move(target, self.path(f"earlier-{name}"))
        for name, target in targets.items():
            shutil.move(self.path(name), target)
        self.discard()

    def discard(self) -> None:
        shutil.rmtree(self._hidden, ignore_errors=True)

    def keep(self) -> Path:
        """Give the files a visible folder, beside the one that they were meant for if possible."""
        whole = self.folder.resolve()
        try:
            return self._hidden.rename(whole.with_name(f"{whole.name}-{self._tag}"))
        except (OSError, ValueError):
            return self._hidden.rename(self._hidden.with_name(self._tag))


def _acquire(lock: Path) -> bool:
    try:
        lock.mkdir()
    except FileExistsError:
        with suppress(OSError):  # its owner has just removed it
            if abs(time.time() - lock.stat().st_mtime) > _LOCK_SECONDS:
                lock.rmdir()
        return False
    return True


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if received:
        raise KeyboardInterrupt
