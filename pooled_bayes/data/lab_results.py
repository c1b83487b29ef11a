"""Yes/no results as laboratories keep them: as Ct values, or as counts of positive pools."""

import re
from typing import Any, NamedTuple

import numpy as np

from pooled_bayes import limits
from pooled_bayes._types import Floats, Ints
from pooled_bayes.data.assays import PoolRows
from pooled_bayes.data.codes import ABOVE, TEST_RESULTS
from pooled_bayes.data.pools import Pools
from pooled_bayes.data.table import Table
from pooled_bayes.errors import InputError, listing, warn

# What instruments write if nothing was amplified, beside the words for a negative result.
_NO_SIGNAL = "undetermined|undet|undet.|und|no ct|noct|no cq|no amp|no amplification|n/a|nd|n.d"
_NAMED_CT = re.compile(r"(?<![a-z])(ct|cq)(?![a-z])|^(ct|cq)val|cycle.?threshold", re.IGNORECASE)
_CT_RANGE = (5, 50)
_RETESTS = ("retest", "retest_positives", "retested")
# For each argument: another that it needs, those that it cannot have, and the layout.
_NEEDS: dict[str, tuple[str | None, tuple[str, ...], str]] = {
    "n_pools": (
        "size",
        ("pool", "assays", "ct_cutoff", *_RETESTS),
        "a row counts pools of one size, and the response counts the positive ones",
    ),
    "specimen": (
        "pool",
        ("size", *_RETESTS),
        "the table has a row for each specimen in each test, and `pool` names the test",
    ),
    "test_kind": ("specimen", (), "it tells apart the tests that a specimen was in"),
    "ct_cutoff": (None, (), ""),
}


class Testing(NamedTuple):
    """The arguments of `Model` that say how yes/no results are laid out."""

    retest: str | None
    retest_positives: str | None
    retested: str | None
    n_pools: str | None
    ct_cutoff: float | None
    specimen: str | None
    test_kind: str | None

    @property
    def labels(self) -> list[str]:
        """The columns that every row needs a label in."""
        return [name for name in (self.specimen, self.test_kind) if name is not None]

    def require_suited(self, binary: bool, columns: list[str], **layout: Any) -> None:
        """Refuse those that do not go together, or with the formula's `columns`."""
        given = {k: v for k, v in (self._asdict() | layout).items() if v is not None}
        for name in (name for name in _NEEDS if name in given):
            if not binary:
                raise InputError(f'`{name}` is for yes/no results. Set family="binary".')
            if name != "ct_cutoff" and not isinstance(given[name], str):
                raise InputError(f"`{name}` must name one column; got {given[name]!r:.80}.")
            needed, excluded, layout_text = _NEEDS[name]
            if needed not in (None, *given):
                raise InputError(f"`{name}` needs `{needed}` too: {layout_text}.")
            if clash := [other for other in excluded if other in given]:
                raise InputError(f"`{name}` takes no `{clash[0]}`: {layout_text}. Leave that out.")
        if self.test_kind in columns:
            raise InputError(
                f"{self.test_kind!r} describes tests, and the formula is for specimens. Leave it "
                "out there."
            )


def from_ct_values(pools: PoolRows, name: str, cutoff: float) -> Floats:
    """Each pool's result. A Ct up to the `cutoff` is positive; zero or none is negative."""
    table = pools.table
    words, meanings = table.words(name), table.meanings(TEST_RESULTS)
    said = {word: v for word, v in meanings.items() if not word[0].isdigit()}
    said = dict.fromkeys(_NO_SIGNAL.split("|"), 0.0) | said
    values, side = table.with_blanks(said).measurements(name)
    if (unsure := (side != 0) & ((side == ABOVE) == (values < cutoff))).any():
        raise InputError(
            f"{name!r} holds {listing(np.unique(words[unsure]))} in {table.rows.name(unsure)}, "
            f"which may lie on either side of the cut-off {cutoff:g}. Write the Ct, or the result."
        )
    result = np.where(np.isnan(values), np.nan, (values > 0) & (values <= cutoff) & (side != ABOVE))
    for meaning in (0.0, 1.0):
        result[np.isin(words, [word for word, own in said.items() if own == meaning])] = meaning
    is_missing = table.is_declared_missing(name)
    result = pools.collapse(name, np.where(is_missing, np.nan, result))
    return np.where(np.bincount(pools.codes, is_missing) > 0, result, np.nan_to_num(result))


def warn_of_ct_values(pools: Pools) -> None:
    """For a study that is about to be fitted as if its pools held their members' mean."""
    name, values = pools.names["response"], pools.pool_value[pools.pool_value != 0]
    low, high = _CT_RANGE
    if _NAMED_CT.search(name) and values.size and np.all((low <= values) & (values <= high)):
        warn(
            f"{name!r} looks like Ct values, but a pool's Ct is not the mean of its members', and "
            'pools without one are negative. For a prevalence, set family="binary" and `ct_cutoff`.'
        )


def numbered_pools(counts: Floats) -> tuple[Ints, Ints]:
    """For rows that count pools: each pool's row, and its number within that row, from 0."""
    row = np.repeat(np.arange(counts.size), counts.astype(np.intp))
    return row, np.arange(row.size) - np.searchsorted(row, row)


def one_row_a_pool(table: Table, n_pools: str, positives: str) -> tuple[PoolRows, Ints, Floats]:
    """From rows that count pools: those pools, the row that each came from, and their results."""
    counts, hits = table.numbers(n_pools), table.numbers(positives)
    if (bad := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise InputError(
            f"{n_pools!r} must count pools, and is {listing(counts[bad])} in "
            f"{table.rows.name(bad)}. Write a whole number, or 0 if there were none."
        )
    if (bad := (hits < 0) | (hits % 1 > 0) | (hits > counts)).any():
        raise InputError(
            f"{positives!r} must count the positive ones among {n_pools!r}, and is "
            f"{listing(hits[bad])} in {table.rows.name(bad)}. Correct it."
        )
    if not counts.any():
        raise InputError(f"{n_pools!r} is 0 throughout. Check that it counts the pools.")
    limits.check_rows(int(counts.sum()), f"the pools that {n_pools!r} counts")
    origin, number = numbered_pools(counts)
    labels = np.char.add(
        np.char.add(table.rows.numbers.astype(str), "/")[origin], (number + 1).astype(str)
    )
    results = np.where(np.isnan(hits[origin]), np.nan, number < hits[origin])
    return PoolRows(table.take(origin), [], np.arange(origin.size), labels), origin, results
