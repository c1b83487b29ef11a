"""The CDC's NHANES transport files: fetching, caching and joining them."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pooled_bayes.data.files import load
from pooled_bayes.data.formats import read_xport
from pooled_bayes.errors import InputError, listing

CDC = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public"
_TIMEOUT_SECONDS = 30
_ELSEWHERE = "Or get the files another way, and name their folder with `folder`."

_SEX = {1: "male", 2: "female"}
_WHITE, _BLACK, _MEXICAN = "Non-Hispanic White", "Non-Hispanic Black", "Mexican American"
_SINCE_2009 = {1: _MEXICAN, 2: "Other Hispanic", 3: _WHITE, 4: _BLACK}
_RACES = {
    "ETHNICTY": {1: _WHITE, 2: _BLACK, 3: _MEXICAN, 4: "Other"},
    "RIDRETH1": _SINCE_2009 | {5: "Other"},
    "RIDRETH3": _SINCE_2009 | {6: "Non-Hispanic Asian", 7: "Other"},
}
# Each analyte's file, and the code in its variables' names.
ANALYTES = {"pcb153": ("PCBPOL", "153"), "pbde47": ("BFRPOL", "BR3"), "dde": ("PSTPOL", "PDE")}
_PFAS = {"LBXPFHS": "pfhxs", "LBXPFOS": "pfos", "LBXPFOA": "pfoa"}


@dataclass(frozen=True)
class Cycle:
    """Two years of the survey, and the names that differ between cycles."""

    year: int
    suffix: str
    weight: str
    race: str
    in_nanograms: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.year}-{self.year + 1}"


CYCLES = {
    cycle.year: cycle
    for cycle in (
        Cycle(2005, "D", "WTSC2YRA", "ETHNICTY", ("pcb153", "dde")),
        Cycle(2007, "E", "WTSA2YRA", "ETHNICTY", ("pcb153", "dde")),
        Cycle(2009, "F", "WTSA2YRA", "RIDRETH1"),
        Cycle(2011, "G", "WTSA2YRA", "RIDRETH3"),
        Cycle(2013, "H", "WTSB2YRA", "RIDRETH3"),
        Cycle(2015, "I", "WTSB2YRA", "RIDRETH3"),
    )
}


def find_cycle(name: str | int) -> Cycle:
    """The cycle written as 2015, "2015-2016", "2015-16" or "I"."""
    text = re.sub(r"\s*[–_/-]\s*", "-", str(name).strip().upper())
    for cycle in CYCLES.values():
        short = f"{cycle.year}-{(cycle.year + 1) % 100:02}"
        if text in (str(cycle.year), str(cycle), short, cycle.suffix):
            return cycle
    known = listing(map(str, CYCLES.values()), 6)
    raise InputError(f"`cycle` must be one of {known}; got {name!r}.")


@dataclass(frozen=True)
class Archive:
    """Where transport files come from: a local folder if there is one, or else a cached server."""

    folder: str | os.PathLike[str] | None
    cache: str | os.PathLike[str] | None
    url: str

    @property
    def _local(self) -> Path | None:
        folder = self.folder or os.environ.get("POOLED_BAYES_NHANES")
        return Path(folder).expanduser() if folder else None

    def joined(self, kind: str, cycle: Cycle) -> pd.DataFrame | None:
        """A table that was joined earlier and kept in the local folder as CSV, if there is one."""
        name = f"nhanes_{kind}_{cycle.year}_{cycle.year + 1}.csv"
        if self._local is None or not (self._local / name).is_file():
            return None
        return pd.read_csv(self._local / name)

    def table(self, stem: str, cycle: Cycle, columns: Sequence[str]) -> pd.DataFrame:
        """These columns of one of a cycle's files."""
        name = f"{stem}_{cycle.suffix}.xpt"
        if self._local is not None:
            return _read(_find(self._local, name), columns)
        return self._fetch(name, f"{self.url.rstrip('/')}/{cycle.year}/DataFiles/{name}", columns)

    def _fetch(self, name: str, url: str, columns: Sequence[str]) -> pd.DataFrame:
        import pooch

        given = self.cache or os.environ.get("POOLED_BAYES_CACHE")
        path = Path(given or pooch.os_cache("pooled_bayes")).expanduser() / name
        if path.exists():
            try:
                return _read(path, columns)
            except InputError:
                path.unlink()

        def download(source: str, temporary: str, owner: Any) -> None:
            # pooch moves the file into the cache only if this returns.
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(source, temporary, owner)
            try:
                _read(Path(temporary), columns)
            except InputError:
                raise InputError(
                    f"{url} sent an error page or a damaged file in place of {name}. "
                    f"Nothing was cached. Try again later. {_ELSEWHERE}"
                ) from None

        logger = pooch.get_logger()
        level = logger.level
        logger.setLevel(logging.WARNING)
        try:
            pooch.retrieve(url, None, fname=name, path=path.parent, downloader=download)
        except OSError as error:
            raise InputError(
                f"Could not download {url}: {_cause(error)}. Nothing was cached. {_ELSEWHERE}"
            ) from error
        finally:
            logger.setLevel(level)
        return _read(path, columns)


def join_pooled(archive: Archive, cycle: Cycle, analytes: Sequence[str]) -> pd.DataFrame:
    """One row for each pooled person, with the pool's measurements."""
    if (kept := archive.joined("pooled", cycle)) is not None:
        others = tuple(set(ANALYTES) - set(analytes))
        return kept[[column for column in kept.columns if not column.startswith(others)]]
    people = archive.table("POOLTF", cycle, ["SEQN", "SAMPLEID", cycle.weight])
    people = people.dropna(subset="SAMPLEID")  # chosen for the subsample, but never pooled
    people = people.merge(archive.table("DEMO", cycle, ["SEQN", "RIDAGEYR"]), validate="1:1")
    people = people.sort_values(["SAMPLEID", "SEQN"], ignore_index=True)
    serum, lipid, below = {}, {}, {}
    for analyte in analytes:
        stem, code = ANALYTES[analyte]
        measured = [f"LBC{code}", f"LBC{code}LA", f"LBD{code}LC"]
        pools = archive.table(
            stem, cycle, ["SAMPLEID", "RIAGENDR", "RIANSMP", cycle.race, *measured]
        )
        pools = people[["SAMPLEID"]].merge(pools, how="left", validate="m:1")
        serum[analyte] = pools[measured[0]] * (1000 if analyte in cycle.in_nanograms else 1)
        lipid[f"{analyte}_lipid"] = pools[measured[1]]
        below[f"{analyte}_below_lod"] = pools[measured[2]].where(serum[analyte].notna())
    weight = people[cycle.weight]
    common = {
        "pool": people["SAMPLEID"].astype(int),
        "seqn": people["SEQN"].astype(int),
        "age": people["RIDAGEYR"].astype(int),
        "sex": pools["RIAGENDR"].map(_SEX),
        "race": pools[cycle.race].map(_RACES[cycle.race]),
        "pool_size": pools["RIANSMP"].astype(int),
        "survey_weight": weight,
        "volume_share": weight / weight.groupby(people["SAMPLEID"]).transform("sum"),
    }
    return pd.DataFrame(common | serum | lipid | below)


def join_pfas(archive: Archive) -> pd.DataFrame:
    """One row for each person of 2011-2012 whose serum was measured."""
    cycle = CYCLES[2011]
    if (kept := archive.joined("pfas", cycle)) is not None:
        return kept
    people = archive.table("PFC", cycle, ["SEQN", "WTSA2YR", *_PFAS])
    people = people.dropna(subset=list(_PFAS), how="all")
    traits = archive.table("DEMO", cycle, ["SEQN", "RIDAGEYR", "RIAGENDR", cycle.race])
    people = people.merge(traits, validate="1:1").sort_values("SEQN", ignore_index=True)
    common = {
        "seqn": people["SEQN"].astype(int),
        "age": people["RIDAGEYR"].astype(int),
        "sex": people["RIAGENDR"].map(_SEX),
        "race": people[cycle.race].map(_RACES[cycle.race]),
        "survey_weight": people["WTSA2YR"],
    }
    return pd.DataFrame(common | {ours: people[theirs] for theirs, ours in _PFAS.items()})


def _find(folder: Path, name: str) -> Path:
    for path in sorted(folder.glob("*")):
        if path.name.lower().removesuffix(".gz") == name.lower():
            return path
    raise InputError(
        f"There is no {name} or {name}.gz in {str(folder)!r}. Put it there, or name no folder "
        "(with `folder` or POOLED_BAYES_NHANES) to have it downloaded."
    )


def _read(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    frame = read_xport(*load(path))
    if absent := [name for name in columns if name not in frame]:
        raise InputError(f"{str(path)!r} lacks {listing(absent)}. Get the CDC's file again.")
    return frame[list(columns)]


def _cause(error: OSError) -> str:
    """Tell a server's refusal and a full disk from a lack of network."""
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} {response.reason}"
    return error.strerror or "this computer is offline, or the connection failed"
