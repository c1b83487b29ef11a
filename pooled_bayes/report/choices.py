"""What a user asks a report to hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from pooled_bayes.answers.average_contrasts import Comparison
from pooled_bayes.answers.standardising import Population
from pooled_bayes.answers.tables import TableOptions
from pooled_bayes.errors import InputError, listing
from pooled_bayes.validation import check_positive

_OF_TABLES = ("by", "bins", "statistics", "above", "per", "discrepancy")
_OF_COMPARISONS = ("variable", "reference", "kind", "step")
_OF_CONTRASTS = (*_OF_COMPARISONS, "statistic", "by", "bins", "discrepancy")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The arguments of `Result.report`, but for the path. A `brief` report is a batch's chapter."""

    title: str | None = None
    by: str | Sequence[str] | None = None
    bins: Mapping[str, ArrayLike] | None = None
    statistics: Sequence[str] | None = None
    log: bool | None = None
    tables: Sequence[Any] | None = None
    contrasts: Sequence[Any] | None = None
    population: Population = field(default_factory=Population)
    threshold: float | None = None
    brief: bool = False

    def __post_init__(self) -> None:
        if self.threshold is not None:
            check_positive("threshold", self.threshold)

    @property
    def name_a_table(self) -> bool:
        named = (self.by, self.bins, self.statistics, self.tables, self.population.source)
        return any(choice is not None for choice in named)

    def table_options(self, per: float | None) -> TableOptions:
        """What all its tables have in common."""
        statistics = "mean" if self.brief and self.statistics is None else self.statistics
        return TableOptions(statistics=statistics, per=per, population=self.population)

    def further_tables(self, per: float | None) -> list[TableOptions]:
        entries = _entries("tables", self.tables, "by", _OF_TABLES)
        return [replace(self.table_options(per), **entry) for entry in entries]

    def comparisons(self, kind: str) -> list[tuple[Comparison, TableOptions]]:
        """Those of `contrasts`, which are of this `kind` unless they say otherwise."""
        found = []
        for entry in _entries("contrasts", self.contrasts, "variable", _OF_CONTRASTS):
            own = {"variable": None, "kind": kind}
            own |= {name: entry.pop(name) for name in _OF_COMPARISONS if name in entry}
            statistics = entry.pop("statistic", "mean")
            options = TableOptions(statistics=statistics, population=self.population, **entry)
            found.append((Comparison(**own), options))  # type: ignore[arg-type]
        return found


def _entries(name: str, given: Any, first: str, known: Sequence[str]) -> list[dict[str, Any]]:
    """Each entry as arguments by name. One that is no dict stands for the `first` argument."""
    given = [] if given is None else given if isinstance(given, list | tuple) else [given]
    entries = [dict(entry) if isinstance(entry, Mapping) else {first: entry} for entry in given]
    if unknown := [key for entry in entries for key in entry if key not in known]:
        raise InputError(
            f"An entry of `{name}` takes no {unknown[0]!r}. It may have {listing(known, 10)}, "
            f'as in {name}=[{{"{first}": "sex"}}].'
        )
    return entries
