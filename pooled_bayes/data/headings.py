"""Find the header among a file's first rows, and the wanted columns in the header."""

import difflib
from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

from pooled_bayes.data.labels import label_key, tidy
from pooled_bayes.errors import InputError, MissingColumnError, listing

# A row's number in its file, and its cells.
Record: TypeAlias = tuple[int, list[Any]]
# The header is looked for in this many rows.
HEAD_ROWS = 200


def filled(cells: Sequence[Any]) -> int:
    """Count the cells that hold something."""
    return sum(1 for cell in cells if cell != "" and tidy(cell))


def count_matches(cells: Sequence[Any], wanted: Sequence[str]) -> int:
    """Count the wanted headings among `cells`."""
    return len({label_key(name) for name in wanted} & {label_key(cell) for cell in cells})


def find_header(head: Sequence[Record], wanted: Sequence[str], row: int | None) -> Record | None:
    """The record numbered `row`, or else the one with most of the wanted headings.

    If none has any, it is the first that is as full as the table's rows usually are.
    """
    if row is not None:
        return next((record for record in head if record[0] == row), None)
    head = [record for record in head if filled(record[1])]
    if not head:
        return None
    best = max(head, key=lambda record: (count_matches(record[1], wanted), filled(record[1])))
    if count_matches(best[1], wanted):
        return best
    usual = Counter(filled(cells) for _, cells in head).most_common(1)[0][0]
    return next(record for record in head if filled(record[1]) >= usual)


def locate(
    headings: Sequence[Any], wanted: Sequence[str], optional: Sequence[str], origin: str
) -> dict[str, int]:
    """The position of each name. An exact match wins over one that ignores case and spaces."""
    positions = {}
    texts, keys = [tidy(h) for h in headings], [label_key(h) for h in headings]
    for name in (*wanted, *optional):
        found = [i for i, text in enumerate(texts) if text == tidy(name)] or [
            i for i, key in enumerate(keys) if key == label_key(name)
        ]
        if len(found) > 1 and name in wanted:
            raise InputError(
                f"Columns {listing(i + 1 for i in found)} of {origin} are all called {name!r}. "
                "Rename all but the one to use."
            )
        if len(found) == 1:
            positions[name] = found[0]
        elif name in wanted:
            spelled = {key: text[:80] for key, text in zip(keys, texts, strict=True) if text}
            nearest = difflib.get_close_matches(label_key(name), spelled, n=1, cutoff=0.4)
            hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
            raise MissingColumnError(
                f"There is no column {name!r} in {origin}.{hint} "
                f"Its columns are {listing(spelled.values(), 60) or 'none'}."
            )
    return positions
