"""Get a file's bytes, unpack them, and tell the format from the content rather than the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from pooled_bayes import limits
from pooled_bayes.errors import InputError, listing

_CHUNK = 1 << 24
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_FORMATS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\x00-\x08\x15-\x1f]": "parquet",
    rb"HEADER RECORD\*{7}LIBRARY": "xport",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "stata",
    rb"HEADER RECORD\*{7}LIBV8": "xport8",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"\$FL[23]": "spss",
    rb"RD[XA][23]\r?\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "r",
}
_UNREAD = {
    rb"%PDF-": "a PDF document",
    rb"\*\*COMPRESSED\*\*": "a SAS file made by PROC CPORT",
    rb"\x89HDF|CDF[\x01\x02]": "a netCDF or HDF5 file",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
}


def load(source: object) -> tuple[bytes, str]:
    """Return the unpacked content of a path, an open file or "-", and its name for messages."""
    origin = "the file"
    try:
        if isinstance(source, str) and source == "-":
            origin = "the standard input"
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError('"-" reads the standard input, but nothing is piped into it.')
            content = _drain(getattr(sys.stdin, "buffer", sys.stdin), origin)
        elif isinstance(source, str | os.PathLike):
            origin = repr(str(source))
            with Path(source).expanduser().open("rb") as file:
                _check_size(os.fstat(file.fileno()).st_size, origin)
                content = _drain(file, origin)
        elif hasattr(source, "read"):
            content = _drain(source, origin)  # type: ignore[arg-type]
        else:
            raise InputError(
                f"A table must be a path, an open file or a pandas DataFrame; "
                f"got {type(source).__name__}."
            )
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {origin}: {cause}. Give the path of a table.") from None
    try:
        return _unpack(content, origin), origin
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as e:
        raise damaged(origin, "a compressed file", e) from None


def detect_format(content: bytes, origin: str) -> str:
    """Return "text", or the kind of file that the content begins as, such as "workbook"."""
    for start, kind in _UNREAD.items():
        if re.match(start, content[:200]):
            raise InputError(
                f"{origin} is {kind}, which cannot be read as a table. "
                "Save the table as CSV or Excel, or pass it as a DataFrame."
            )
    return next((kind for start, kind in _FORMATS.items() if re.match(start, content)), "text")


def damaged(origin: str, kind: str, error: BaseException) -> InputError:
    """The error for a file that begins as `kind` does, but does not open."""
    return InputError(
        f"{origin} looks like {kind}, but is cut short, damaged or locked ({error!s:.100}). "
        "Copy or save it again, without a password."
    )


@contextmanager
def opening(origin: str, kind: str) -> Iterator[None]:
    """A damaged file can make another library's reader fail in any way, a Rust panic included."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise damaged(origin, kind, error) from error


def needs_extra(origin: str, kind: str, extra: str) -> InputError:
    """The error for a file whose reader is not installed."""
    return InputError(
        f'{origin} is {kind}, which needs an extra: pip install "pooled-bayes[{extra}]"'
    )


def _check_size(size: int, origin: str) -> None:
    remedy = "Keep only the columns that you need."
    limits.check_limit(size, limits.MOST_BYTES, f"bytes or more in {origin}", remedy)


def _drain(file: IO[Any], origin: str) -> bytes:
    buffer = io.BytesIO()
    while chunk := file.read(_CHUNK):
        buffer.write(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        _check_size(buffer.tell(), origin)
    return buffer.getvalue()


def _unpack(content: bytes, origin: str) -> bytes:
    for start, module in _COMPRESSED.items():
        if re.match(start, content):
            with module.open(io.BytesIO(content)) as file:
                return _drain(file, origin)
    if not content.startswith(b"PK\x03\x04"):
        return content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(entry.file_size for entry in archive.infolist()), origin)
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store", n)]
            if {"[Content_Types].xml", "mimetype"} & set(names):
                return content
            if len(names) == 1:
                return archive.read(names[0])
    except InputError:
        raise
    except ValueError as error:
        raise zipfile.BadZipFile(error) from None
    raise InputError(f"{origin} is an archive of {listing(names)}. Unpack it and name one file.")
