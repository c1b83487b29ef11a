"""The vector index: the expected number of infected insects in one trap night."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes._types import Floats, Ints
from pooled_bayes.answers.answer import Answer
from pooled_bayes.answers.cells import Cells, kinds
from pooled_bayes.answers.predictions import at_rows, rows_to_predict
from pooled_bayes.answers.tables import CellAnswer
from pooled_bayes.data.sources import read_table
from pooled_bayes.data.variables import as_frame
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.members import selection
from pooled_bayes.posterior.core import Posterior, flat
from pooled_bayes.validation import several

_ROWS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Catch:
    """A user's table, its column that counts insects, and any that name a trap night."""

    source: Any
    count: str
    trap_night: str | Sequence[str] | None

    def for_each_night(self, cell: Ints, layout: Mapping[str, Any]) -> Floats:
        """Each row's count, over the trap nights in its cell."""
        source = as_frame(self.source) if isinstance(self.source, Mapping) else self.source
        names = several(self.trap_night)
        n_pools = layout.get("n_pools") if self.count == layout.get("size") else None
        table = read_table(source, [self.count, *names], [n_pools])
        counts = table.numbers(self.count)
        if n_pools is not None and n_pools in table:
            counts = counts * table.numbers(n_pools)
        if (bad := ~(counts >= 0)).any():
            raise InputError(
                f"{self.count!r} must count insects, and is {listing(counts[bad])} in "
                f"{table.rows.name(bad)}. Write 0 where none were caught."
            )
        if not names:
            return counts
        nights = pd.Series(table.ids(*names)).groupby(cell).nunique(dropna=False)
        return counts / nights.to_numpy()[cell]


def vector_index(posterior: Posterior, catch: Catch, by: Any, bins: Any) -> CellAnswer:
    spec = posterior.spec
    if spec.observation.wording.per is None or posterior.joint:
        raise InputError('A vector index needs a prevalence, from a fit with family="binary".')
    cells, rows = Cells.checked(spec, by, bins), rows_to_predict(spec, catch.source)
    if lacking := [name for name in cells.columns if name not in rows]:
        raise InputError(f"`catch` has no column {lacking[0]!r}. Add it, or leave it out of `by`.")
    labels = cells.label(rows)
    cell, first = kinds(labels)
    counts = catch.for_each_night(cell, spec.settings.get("layout", {}))
    summing, index = selection(cell).multiply(counts[:, None]).tocsr(), np.zeros((1, first.size))
    for part in at_rows(posterior, rows, _ROWS_AT_ONCE):
        index = index + flat(part.draws) @ summing[part.draws["row"].to_numpy()]
    draws = posterior.labelled(
        index, {"statistic": ["vector_index"], "cell": np.arange(first.size)}
    )
    caught = pd.DataFrame({"catch_per_night": np.bincount(cell, counts)})
    answer = Answer.of(posterior, draws, response_name="vector index")
    return CellAnswer(answer, labels.iloc[first], caught)
