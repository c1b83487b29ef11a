"""Replace a file in one step, so that a failed write leaves the earlier one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pooled_bayes.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` when the block ends without an error.

    A link at `path` is followed, and an earlier file's permissions are kept. A path that cannot
    be opened raises `InputError`; a failure while writing, such as a full disk, raises `OSError`.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise InputError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror}. "
            "Choose a folder that exists and that you may write to."
        ) from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # no earlier file, or a file system without permissions
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
