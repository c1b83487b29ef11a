"""Where the files come from: a local folder if there is one, or else a cached server."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from pooled_bayes.data.files import load
from pooled_bayes.data.formats import read_xport
from pooled_bayes.data.nhanes.cycles import Cycle
from pooled_bayes.data.nhanes.download import ELSEWHERE, download
from pooled_bayes.errors import InputError, listing

CDC = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public"


@dataclass(frozen=True)
class Archive:
    """The `folder`, `cache` and `url` that the functions of `datasets` take."""

    folder: str | os.PathLike[str] | None
    cache: str | os.PathLike[str] | None
    url: str

    @property
    def has_folder(self) -> bool:
        return self._local is not None

    def joined(self, kind: str, cycle: Cycle) -> pd.DataFrame | None:
        """A table that was joined earlier and kept in the local folder as CSV, if there is one."""
        name = f"nhanes_{kind}_{cycle.year}_{cycle.year + 1}.csv"
        if self._local is None or not (self._local / name).is_file():
            return None
        return pd.read_csv(self._local / name)

    def lacks(self, stem: str, cycle: Cycle) -> bool:
        """Whether there is a local folder, and this file is not in it."""
        return self._local is not None and _find(self._local, _name(stem, cycle)) is None

    def table(self, stem: str, cycle: Cycle, columns: Sequence[str]) -> pd.DataFrame:
        """One of a cycle's files, which must have these columns. `attrs` has their labels."""
        name, read = _name(stem, cycle), partial(_read, columns=columns)
        if self._local is not None:
            if (found := _find(self._local, name)) is None:
                raise InputError(
                    f"There is no {name} or {name}.gz in {str(self._local)!r}. Put it there, or "
                    "name no folder (with `folder` or POOLED_BAYES_NHANES) to have it downloaded."
                )
            return read(found)
        path = self._cached(name)
        if os.path.exists(path):  # noqa: PTH110, as Path.exists raises in a folder closed to us
            try:
                return read(path)
            except InputError:
                _remove(path)
        download(f"{self.url.rstrip('/')}/{cycle.year}/DataFiles/{name}", path, read)
        return read(path)

    def refuse(self, stems: Sequence[str], cycle: Cycle, reason: str) -> NoReturn:
        """Raise for files that read well but are incomplete, and take them out of the cache."""
        names = [_name(stem, cycle) for stem in stems]
        remedy = f"Replace it in {str(self._local)!r} with the CDC's file."
        if self._local is None:
            for name in names:
                _remove(self._cached(name))
            remedy = f"It was not kept in the cache: call again to download it anew. {ELSEWHERE}"
        raise InputError(f"{' or '.join(names)} is cut short or damaged: {reason}. {remedy}")

    @property
    def _local(self) -> Path | None:
        folder = self.folder or os.environ.get("POOLED_BAYES_NHANES")
        return Path(folder).expanduser() if folder else None

    def _cached(self, name: str) -> Path:
        import pooch

        given = self.cache or os.environ.get("POOLED_BAYES_CACHE")
        return Path(given or pooch.os_cache("pooled_bayes")).expanduser() / name


def _name(stem: str, cycle: Cycle) -> str:
    return f"{stem}_{cycle.suffix}.xpt"


def _find(folder: Path, name: str) -> Path | None:
    """The file in `folder`, or else in a folder directly within it."""
    for pattern in ("*", "*/*"):
        for path in sorted(folder.glob(pattern)):
            if path.name.lower().removesuffix(".gz") == name.lower():
                return path
    return None


def _read(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    content, origin = load(path)
    frame = read_xport(content, origin)
    if absent := [name for name in columns if name not in frame]:
        raise InputError(f"{str(path)!r} lacks {listing(absent)}. Get the CDC's file again.")
    header: Any = pd.read_sas(io.BytesIO(content), format="xport", iterator=True)
    labels = (field["label"].decode("latin-1") for field in header.fields)
    frame.attrs = dict(zip(header.columns, labels, strict=True))
    return frame


def _remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{str(path)!r} is damaged and cannot be replaced: {error.strerror}. Name a folder "
            "that you may write to, with `cache` or the environment variable POOLED_BAYES_CACHE."
        ) from None
