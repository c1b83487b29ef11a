"""Fetch one file, and say what went wrong if that fails."""

import logging
import ssl
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from pooled_bayes.errors import InputError

ELSEWHERE = "Or get the files another way, and name their folder with `folder`."
# Of silence, not of the whole download, so a slow line is no failure.
_TIMEOUT_SECONDS = 30.0
# Before each new try: enough for a dropped connection or a busy server, and short when offline.
_PAUSE_SECONDS = (1.0, 3.0)
_BUSY = (408, 429, 500, 502, 503, 504)


def download(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """Fetch `url` to `path`, which appears only if `check` raises no `InputError` on the file."""
    import pooch

    def fetch(source: str, temporary: str, owner: Any) -> None:
        # pooch moves the file into the cache only if this returns.
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(source, temporary, owner)
        try:
            check(Path(temporary))
        except InputError:
            raise InputError(
                f"{url} sent an error page or a damaged file in place of {path.name}. "
                f"Nothing was cached. Try again later. {ELSEWHERE}"
            ) from None

    _check_writable(path.parent)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for tries, pause in enumerate((*_PAUSE_SECONDS, None), start=1):
            try:
                pooch.retrieve(url, None, fname=path.name, path=path.parent, downloader=fetch)
            except OSError as error:
                cause, remedy, may_pass = _diagnose(error)
                if pause is None or not may_pass:
                    often = f" in {tries} tries" if tries > 1 else ""
                    raise InputError(
                        f"Could not download {url}{often}: {cause}. Nothing was cached. "
                        f"{remedy} {ELSEWHERE}"
                    ) from error
                time.sleep(pause)
            else:
                return
    finally:
        logger.setLevel(level)


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Downloads cannot be kept in {str(folder)!r}: {error.strerror}. Name a folder that "
            "you may write to, with `cache` or the environment variable POOLED_BAYES_CACHE."
        ) from None


def _diagnose(error: OSError) -> tuple[str, str, bool]:
    """The cause, its remedy, and whether another try may succeed."""
    if (response := getattr(error, "response", None)) is not None:
        busy = response.status_code in _BUSY
        remedy = "Try again later." if busy else "Check `url`: the file may have moved."
        return f"the server answered {response.status_code} {response.reason}", remedy, busy
    for cause in _chain(error):
        if isinstance(cause, ssl.SSLCertVerificationError):
            reason = getattr(cause, "verify_message", None) or cause
            return (
                f"the server's certificate could not be verified ({reason})",
                "Check this computer's clock. If your institution inspects secure traffic, set "
                "REQUESTS_CA_BUNDLE to the certificate file that it provides.",
                False,
            )
        if isinstance(cause, TimeoutError):
            silence = f"the connection timed out after {_TIMEOUT_SECONDS:g} seconds of silence"
            return silence, "Try again later, or set HTTPS_PROXY if you need a proxy.", True
    if isinstance(error, ValueError):  # as requests reports a malformed address
        return "that is not a web address", "Check `url`.", False
    if error.strerror and isinstance(
        error.errno, int
    ):  # a full disk, say; the network's errors have no number
        return error.strerror, "Name another folder for downloads with `cache`.", False
    return "this computer is offline, or the connection failed", "Check the connection.", True


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
