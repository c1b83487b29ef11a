"""What plots and reports call a study's columns: a label, and a unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.data.labels import tidy
from pooled_bayes.errors import InputError

# A statistical package has no place for a unit, so it ends the label, as in "Lead (ug/dL)".
_ENDS_IN_UNIT = re.compile(
    r"(.+?) ?\(([^()]*[/%][^()]*|(?:year|month|week|day|hour)s|[kmc]?[gm]|mmHg|pp[mb])\)"
)
# An entry of a DataFrame's `attrs`: the least and the greatest value that each unit was given for.
_RANGES = "unit_ranges"


@dataclass(frozen=True)
class Captions:
    """The `labels` and `units` of some columns, and those whose levels are `ordered`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    ordered: Sequence[str] = ()

    @classmethod
    def checked(cls, labels: Any, units: Any) -> Self:
        """From the arguments of `Model`."""
        for name, given in {"labels": labels, "units": units}.items():
            if given is not None and (not isinstance(given, Mapping) or _texts(given) != given):
                example = "Age" if name == "labels" else "years"
                raise InputError(
                    f'`{name}` must give text for each column, as in {{"age": "{example}"}}; got '
                    f"{given!r:.80}."
                )
        return cls(_texts(labels), _texts(units))

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], columns: "Mapping[str, pd.Series[Any]]") -> Self:
        """Those in a DataFrame's `attrs`, for these `columns` under their headings."""
        labels, units = _texts(attrs.get("labels")), _texts(attrs.get("units"))
        for name, label in labels.items():
            if found := _ENDS_IN_UNIT.fullmatch(label := tidy(label)):
                label, units[name] = found[1], units.get(name, found[2])
            labels[name] = label
        # pandas keeps `attrs` when a column is rescaled, and its unit would then be wrong.
        for name, (low, high) in dict(attrs.get(_RANGES, {})).items():
            values = columns.get(name)
            if values is not None and not (
                values.dtype.kind in "fiu" and values.dropna().between(low, high).all()
            ):
                labels.pop(name, None)
                units.pop(name, None)
        ordered = [name for name, values in columns.items() if getattr(values.dtype, "ordered", 0)]
        return cls(labels, units, ordered)

    def attached(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, with them in its `attrs`."""
        own = self.renamed({str(name): str(name) for name in table})
        measured = {name: table[name] for name in own.units if table[name].notna().any()}
        ranges = {name: [float(v.min()), float(v.max())] for name, v in measured.items()}
        table.attrs = {"labels": own.labels, "units": own.units, _RANGES: ranges}
        return table

    def renamed(self, headings: Mapping[str, str]) -> Self:
        """Only those of the `headings`, each under its key."""
        labels, units = (
            {name: each[heading] for name, heading in headings.items() if heading in each}
            for each in (self.labels, self.units)
        )
        return type(self)(labels, units, [n for n, h in headings.items() if h in self.ordered])

    def __or__(self, other: Self) -> Self:
        labels, units = {**self.labels, **other.labels}, {**self.units, **other.units}
        return type(self)(labels, units, [*self.ordered, *other.ordered])

    def with_sum(self, name: str, parts: Sequence[str]) -> Self:
        """With those of a sum of columns."""
        units = {self.units.get(part, "") for part in parts}
        labels = {**self.labels, name: " + ".join(map(self.label, parts))}
        unit = {name: units.pop()} if len(units) == 1 else {}
        return replace(self, labels=labels, units={**self.units, **unit})

    def label(self, name: str) -> str:
        """That of a column or of crossed ones, or else their name.

        >>> Captions({"sex": "Sex"}).label("sex:race")
        'Sex and race'
        """
        parts = name.split(":")
        if name in self.labels or not set(parts) & set(self.labels):
            return self.labels.get(name) or name
        return " and ".join(map(self.label, parts))

    def in_sentence(self, name: str) -> str:
        """Its label without a capital that only starts a heading.

        >>> [Captions({"a": label}).in_sentence("a") for label in ("Age at exam", "PCB 153")]
        ['age at exam', 'PCB 153']
        """
        label = self.label(name)
        plain = label != name and label[1:] == label[1:].lower() and label[1:2].isalpha()
        return label.lower() if plain else label

    def axis(self, name: str) -> str:
        """Its label and its unit. The name of a date's axis still says that it counts days.

        >>> Captions({"age": "Age"}, {"age": "years"}).axis("age")
        'Age (years)'
        """
        if name.endswith(IN_DAYS):
            return self.label(name.removesuffix(IN_DAYS)) + IN_DAYS
        unit = self.units.get(name)
        return f"{self.label(name)} ({unit})" if unit else self.label(name)


def _texts(given: Any) -> dict[str, str]:
    entries = given.items() if isinstance(given, Mapping) else ()
    return {name: text for name, text in entries if isinstance(name, str) and isinstance(text, str)}
