"""The cheapest of some designs, and the plan that `plan_study` returns."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pooled_bayes._types import Ints
from pooled_bayes.errors import InputError, format_number, listing
from pooled_bayes.planning.assignment import make_sheet
from pooled_bayes.planning.designs import Designs, Shares, describe_sizes
from pooled_bayes.planning.people import OWN_HEADINGS
from pooled_bayes.planning.search import fewest_people
from pooled_bayes.progress import progress_bar

# A search stops here, where one design takes some tens of seconds.
MOST_PEOPLE = 100_000


def people_needed(
    designs: Designs, candidates: list[Shares], progress: bool | None
) -> list[int | None]:
    """The fewest people for each design, or None where it cannot reach the goal."""
    start, question = designs.x.size, designs.question
    if question.goal == "power" and (nil := designs.without_effect()):
        raise InputError(
            f"The effect of {listing(nil)} is taken to be zero, or nearly. Guess it "
            "in `effects`, or name another `coefficient`."
        )
    counts, most = [], max(MOST_PEOPLE, start)
    with progress_bar("Comparing designs", len(candidates), progress) as advance:
        for shares in candidates:
            counts.append(fewest_people(partial(designs.shortfall, shares), start, most))
            start = counts[-1] or start
            advance(1)
    if not any(counts):
        raise InputError(
            f"No design reaches {question} with up to {most:,} people. Ask for less. A percentile "
            "may need smaller pools or people measured alone, as in sizes={1: 0.2, 8: 0.8}, and a "
            "trait of a random effect's groups needs more groups."
        )
    return counts


def compare(
    designs: Designs, candidates: list[Shares], counts: list[int | None], costs: list[float]
) -> pd.DataFrame:
    rows = []
    for shares, n in zip(candidates, counts, strict=True):
        assays = n and int(designs.assign(shares, n)[1].max()) + 1
        cost = np.nan if n is None else float(np.dot(costs, [assays or 0, n]))
        rows.append((describe_sizes(shares), n, assays, cost))
    table = pd.DataFrame(rows, columns=["sizes", "n_people", "n_assays", "cost"])
    table = table.astype({"n_people": "Int64", "n_assays": "Int64"})
    return table.assign(planned=table.index == table["cost"].idxmin())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyPlan:
    """A design, and the answer to expect from it.

    Attributes
    ----------
    expected : DataFrame
        A row for each quantity of the question, with its `estimate`, `sd` and interval's `width`.
        A coefficient has its `power`, and a table's cell its `relative_error`.
    n_people, n_assays : int
    cost : float
    comparison : DataFrame
        `n_people`, `n_assays` and `cost` for each of `sizes`, blank where it cannot reach the
        goal. `planned` marks the cheapest.
    sheet : DataFrame
        The people who take part, pool by pool. The pools are numbered in a random order, in which
        they should be assayed.
    """

    expected: pd.DataFrame
    comparison: pd.DataFrame
    _people: pd.DataFrame | None
    _pool: Ints
    _lines: list[str]

    @property
    def n_people(self) -> int:
        return int(self._pool.size)

    @property
    def n_assays(self) -> int:
        return int(self._pool.max()) + 1

    @property
    def cost(self) -> float:
        return float(self.comparison["cost"].min())

    @property
    def sheet(self) -> pd.DataFrame:
        if self._people is None:
            raise InputError(
                f"The plan takes {self.n_people:,} people, and `people` lists fewer. Once they are "
                "recruited, plan again with their table to have the sheet."
            )
        if twice := [name for name in OWN_HEADINGS if name in self._people]:
            raise InputError(
                f"The sheet would have two columns called {listing(twice)}. Rename yours."
            )
        return make_sheet(self._people, self._pool)

    def __repr__(self) -> str:
        title = (
            f"Plan: {self.n_people:,} people and {self.n_assays:,} assays, at a cost of "
            f"{self.cost:,.6g}"
        )
        tables = [self.expected.to_string(index=False, float_format=format_number)]
        if len(self.comparison) > 1:
            shown = self.comparison.drop(columns="planned").astype(
                dict.fromkeys(["n_people", "n_assays"], float)
            )
            tables.append(shown.to_string(index=False, float_format="{:,.6g}".format, na_rep="-"))
            if shown["cost"].isna().any():
                tables.append("A design with dashes cannot reach the goal.")
        return "\n\n".join(["\n".join([title, *(f"  {line}" for line in self._lines)]), *tables])
