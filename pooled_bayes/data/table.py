"""The one table reader, on which every topic's `read_...` function is built."""

import difflib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Floats
from pooled_bayes.data.columns import Rows
from pooled_bayes.errors import InputError, listing

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as they were saved. A column gets its meaning from the method that asks for it."""

    cells: pd.DataFrame
    rows: Rows
    origin: str

    def column(self, name: str) -> "pd.Series[Any]":
        """The cells under a heading."""
        if name in self.cells.columns:
            return self.cells[name]
        headings = [str(heading) for heading in self.cells.columns]
        nearest = difflib.get_close_matches(str(name), headings, n=1, cutoff=0.4)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"There is no column {name!r} in {self.origin}.{hint} "
            f"Its columns are {listing(headings, 60)}."
        )

    def numbers(self, name: str) -> Floats:
        """A column of numbers, with NaN where it is blank."""
        return self.rows.numeric(name, self.column(name))

    def ids(self, name: str) -> NDArray[Any]:
        """A column of labels, with None where it is blank."""
        return self.column(name).to_numpy()

    def variable(self, name: str) -> NDArray[Any]:
        """A column of numbers if it holds only numbers, and of labels otherwise."""
        try:
            return self.numbers(name)
        except InputError:
            return self.ids(name)


def read_table(source: Source) -> Table:
    """Read a CSV file, or take a DataFrame."""
    if isinstance(source, pd.DataFrame):
        return Table(source, Rows(np.arange(len(source))), "the DataFrame")
    origin = repr(str(source))
    try:
        cells = pd.read_csv(Path(source), dtype=str)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {origin}: {error}. Give the path of a CSV file.") from None
    return Table(cells, Rows(np.arange(len(cells)) + 2), origin)
