"""The survey's cycles, and the names and codes that differ between them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pooled_bayes.errors import InputError, listing

SEXES = {1: "male", 2: "female"}
_WHITE, _BLACK, _MEXICAN = "Non-Hispanic White", "Non-Hispanic Black", "Mexican American"
_SINCE_2009 = {1: _MEXICAN, 2: "Other Hispanic", 3: _WHITE, 4: _BLACK}
RACES = {
    "ETHNICTY": {1: _WHITE, 2: _BLACK, 3: _MEXICAN, 4: "Other"},
    "RIDRETH1": _SINCE_2009 | {5: "Other"},
    "RIDRETH3": _SINCE_2009 | {6: "Non-Hispanic Asian", 7: "Other"},
}


@dataclass(frozen=True)
class Cycle:
    """Two years of the survey, and its variables for the subsample's weight and for race."""

    year: int
    suffix: str
    weight: str
    race: str

    def __str__(self) -> str:
        return f"{self.year}-{self.year + 1}"


CYCLES = {
    cycle.year: cycle
    for cycle in (
        Cycle(2005, "D", "WTSC2YRA", "ETHNICTY"),
        Cycle(2007, "E", "WTSA2YRA", "ETHNICTY"),
        Cycle(2009, "F", "WTSA2YRA", "RIDRETH1"),
        Cycle(2011, "G", "WTSA2YRA", "RIDRETH3"),
        Cycle(2013, "H", "WTSB2YRA", "RIDRETH3"),
        Cycle(2015, "I", "WTSB2YRA", "RIDRETH3"),
    )
}


def find_cycle(name: object) -> Cycle:
    """The cycle written as 2015, "2015-2016", "2015-16" or "I"."""
    text = re.sub(r"\s*[–_/-]\s*", "-", str(name).strip().upper())
    for cycle in CYCLES.values():
        short = f"{cycle.year}-{(cycle.year + 1) % 100:02}"
        if text in (str(cycle.year), str(cycle), short, cycle.suffix):
            return cycle
    known = listing(map(str, CYCLES.values()), 6)
    raise InputError(f"`cycle` must be one of {known}; got {name!r}.")


def find_stack(names: object) -> list[Cycle] | None:
    """The cycles of a list or of "all", oldest first. None if `names` is a single cycle."""
    if isinstance(names, str):
        return list(CYCLES.values()) if names.strip().lower() == "all" else None
    if not isinstance(names, Iterable):
        return None
    wanted = {find_cycle(name) for name in names}
    if not wanted:
        raise InputError('`cycle` is an empty list. Name at least one cycle, or give "all".')
    return [cycle for cycle in CYCLES.values() if cycle in wanted]


def shared_races(cycles: Sequence[Cycle]) -> set[str]:
    """The groups that all these cycles tell apart. Each later one was split from "Other"."""
    return set.intersection(*(set(RACES[cycle.race].values()) for cycle in cycles))
