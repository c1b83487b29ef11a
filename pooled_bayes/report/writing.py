"""Write a report in the format that its file's name asks for."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from pooled_bayes.errors import InputError
from pooled_bayes.report.document import Document
from pooled_bayes.results.atomic import atomic_write

_FORMATS = {".html": "page", ".htm": "page", ".xlsx": "workbook"}


def write(path: str | os.PathLike[str], compose: Callable[[], Document]) -> Path:
    """The file is opened first, so that a bad path is refused before the work."""
    ending = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if ending not in _FORMATS:
        raise InputError(
            f"A report's file name must end in .html or .xlsx; got {path!r:.80}. For a PDF, print "
            "the page from a browser."
        )
    layout = import_module(f"pooled_bayes.report.{_FORMATS[ending]}")
    with atomic_write(path) as file:
        file.write(layout.render(compose()))
    return Path(path).expanduser()
